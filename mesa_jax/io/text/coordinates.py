"""The coordinates and units that headings of sensor positions name, and the units and hemispheres in their cells."""

import re

from mesa_jax.io.text.headings import match_word, split_words

AXES = ("x", "y", "z")
METRES_PER_UNIT = {
    "km": 1000.0,
    "m": 1.0,
    "dm": 0.1,
    "cm": 0.01,
    "mm": 0.001,
    "um": 1e-6,
    "in": 0.0254,
    "ft": 0.3048,
    "wavelengths": None,
}

# A longer cell is a remark, not a heading.
_MAX_HEADING_LENGTH = 60
_METRE = "m[eè]t(?:er|re|ro)s?"
_UNIT_PATTERNS = {
    "km": f"km|kilo{_METRE}",
    "m": f"m|{_METRE}",
    "dm": f"dm|deci{_METRE}",
    "cm": f"cm|[cz]enti{_METRE}",
    "mm": f"mm|mill?i{_METRE}",
    "um": f"[uµμ]m|microns?|micro{_METRE}",
    "in": "in|inch|inches",
    "ft": "ft|foot|feet",
    "wavelengths": "λ|lambdas?|wl|wavelengths?",
}
_POSITION = re.compile(r"pos|positions?|locations?|loc|[ck]oord\w*|offsets?|distances?")
_ANGLE = re.compile(r"angles?|az|azimuths?|bearings?|theta|phi|deg|degrees|rad|radians|°")
# Words that do not change what a heading means.
_FILLER = re.compile(r"axis|sensors?|mics?|microphones?|ant|antennas?|elements?|array|units?")
# A word that is called a unit, in brackets or after "in". One after a number is a length, as in "radius 46 mm".
_UNIT_IN_REMARK = re.compile(
    r"(?:(?:\bin|\bunits?\b[ :=]*(?:in\b)?|[(\[]) *|^\W*(?=\w+\W*$))(?=([^\W\d_]+)\b(?! *[/=\d]))"
)


def heading_axis(name: str) -> str | None:
    """Return the axis of a heading such as `x_mm` or `Pos Y (cm)`, "position" for a bare position, or else None."""
    if len(name) > _MAX_HEADING_LENGTH or not name[:1].strip("-+.0123456789"):
        return None
    axes, is_plain = _parse_heading(name)
    return axes[0] if len(axes) == 1 and is_plain else None


def heading_unit(name: str) -> str | None:
    """Return the unit in a position's heading, or in a cell that holds nothing else, as a key of `METRES_PER_UNIT`."""
    is_plain = _parse_heading(name)[1]
    return last_unit(name) if is_plain or geographic_part(name) in ("height", "depth") else None


def units_in_remark(remark: str) -> set[str]:
    """Return the units that a title or a comment states, as in "positions in mm", "unit: cm" and "ring (m)"."""
    return {unit for word in _UNIT_IN_REMARK.findall(remark.lower()) if word != "in" and (unit := _parse_unit(word))}


def is_non_length_heading(name: str) -> bool:
    """Return whether a heading that `heading_axis` rejects names an angle, or an axis in an unknown unit."""
    words = split_words(name)
    return bool(words) and (words[0] in AXES or any(map(_ANGLE.fullmatch, words)))


def _parse_heading(name: str) -> tuple[list[str], bool]:
    """Return a heading's axes, and whether it is about a position and nothing else."""
    words = _words(name)
    axes = [word for word in words if word in AXES]
    rest = [word for word in words if not (word in AXES or _parse_unit(word) or _FILLER.fullmatch(word))]
    axes = axes or ["position"] * any(map(_POSITION.fullmatch, rest))
    return axes, all(map(_POSITION.fullmatch, rest))


def _words(name: str) -> list[str]:
    return [part for word in split_words(name[:_MAX_HEADING_LENGTH]) for part in _split_compound(word)]


def _split_compound(word: str) -> list[str]:
    """Split a compound such as `xpos`, `posx` or `xmm` into its two words."""
    if word[0] in AXES and (_POSITION.fullmatch(word[1:]) or _parse_unit(word[1:])):
        return [word[0], word[1:]]
    return [word[:-1], word[-1]] if word[-1] in AXES and _POSITION.fullmatch(word[:-1]) else [word]


def _parse_unit(word: str) -> str | None:
    return match_word(_UNIT_PATTERNS, word)


# In English and German, and as SAC's header fields.
_GEOGRAPHIC_PATTERNS = {
    "latitude": r"lat|latitud\w*|breite\w*|stla",
    "longitude": r"lon|lng|long|longitud\w*|l(?:ä|ae)nge\w*|stlo",
    "height": r"alt|altitud\w*|ele|elev|elevation|height|hgt|ht|h|vertical|h(?:ö|oe)he|stel|up|z",
    "depth": r"depth|dep|tiefe|stdp",
}
HEMISPHERES = {"N": "n|north", "S": "s|south", "E": "e|east", "W": "w|west"}
_HEMISPHERE, _UNIT = "|".join(HEMISPHERES.values()), "|".join(_UNIT_PATTERNS.values())
# The words that may stand beside each of those. Any other, such as "error" or "rad", makes a heading something else.
_ANY_FILLER = rf"\d+|wgs|gps|station|{_FILLER.pattern}"
_DEGREES_FILLER = rf"{_ANY_FILLER}|°|deg|degrees?|dec|decimal|dd|in|ns|ew|{_HEMISPHERE}"
_VERTICAL_FILLER = rf"{_ANY_FILLER}|{_UNIT}|mean|sea|level|ground|surface"
_GEOGRAPHIC_FILLERS = {
    "latitude": _DEGREES_FILLER,
    "longitude": _DEGREES_FILLER,
    "height": rf"{_VERTICAL_FILLER}|above|a?m?a?sl|agl|ellipsoid\w*|orthometric",
    "depth": rf"{_VERTICAL_FILLER}|below|burial",
}
# Columns with these words may have a length's unit or a coordinate's name, but say nothing new of where a sensor is.
_BESIDE_POSITION = re.compile(
    r"err\w*|acc\w*|uncert\w*|sigma|sd|std\w*|deg\w*|cable|radius|distance|(?:east|north)(?:ing)?|utm|x|y"
)
# A unit or a hemisphere after a number, in a line that is not yet split into cells.
MARK_IN_LINE = re.compile(rf'(?i)(?<=[\d.])[^\S\t]*+(?:°[^\S\t]*+)?({_UNIT}|{_HEMISPHERE}|°)(?=$|[\s,;|"])')
_MARKED_CELL = re.compile(r"([^\W\d_]*+)\s*+([-+]?[\d.,]++(?:e[-+]?\d+)?)\s*+°?\s*+([^\W\d_]*)")


def geographic_part(name: str) -> str | None:
    """Return "latitude", "longitude", "height" or "depth" if a heading names that and nothing else, or else None."""
    words = _words(name)
    for part, pattern in _GEOGRAPHIC_PATTERNS.items():
        rest = [word for word in words if not re.fullmatch(pattern, word)]
        if len(rest) < len(words) and all(re.fullmatch(_GEOGRAPHIC_FILLERS[part], word) for word in rest):
            return part
    return "height" if heading_axis(name) == "z" else None


def is_geographic_heading(name: str) -> bool:
    """Return whether a heading names a latitude or a longitude."""
    return geographic_part(name) in ("latitude", "longitude")


def last_unit(name: str) -> str | None:
    """Return the last unit of length in any heading. "in" is one only at the end."""
    words = _words(name)
    return next(filter(None, map(_parse_unit, [*words[-1:], *(word for word in words[::-1] if word != "in")])), None)


def may_be_coordinate(name: str, is_length: bool) -> bool:
    """Return whether a column is a length, or its heading mentions a coordinate, and it has no other use."""
    words = _words(name)
    is_mentioned = match_word(_GEOGRAPHIC_PATTERNS, *words) or name.lower() in ("min", "minutes", "sec", "seconds")
    return bool(is_length or is_mentioned) and not any(map(_BESIDE_POSITION.fullmatch, words))


def split_mark(cell: str, is_degrees: bool) -> tuple[str, str]:
    """Return the number in a cell such as `46.5 mm`, `50.1°N` or `W110`, and its unit or its hemisphere, if any."""
    if match := _MARKED_CELL.fullmatch(cell.lower()):
        before, number, after = match.groups()
        mark = match_word(HEMISPHERES, before + after) if is_degrees else not before and _parse_unit(after)
        if mark or (is_degrees and not before + after):
            return number, mark or ""
    return cell, ""
