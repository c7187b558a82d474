"""The coordinates and units that headings of sensor positions name, and latitude and longitude as metres."""

import re

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.text.headings import match_word, split_words

AXES = ("x", "y", "z")
METRES_PER_UNIT = {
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
    axes, _, is_plain = _parse_heading(name)
    return axes[0] if len(axes) == 1 and is_plain else None


def heading_unit(name: str) -> str | None:
    """Return the unit in a position's heading, or in a cell that holds nothing else, as a key of `METRES_PER_UNIT`."""
    _, units, is_plain = _parse_heading(name[:_MAX_HEADING_LENGTH])
    return units[-1] if units and is_plain else None


def units_in_remark(remark: str) -> set[str]:
    """Return the units that a title or a comment states, as in "positions in mm", "unit: cm" and "ring (m)"."""
    return {unit for word in _UNIT_IN_REMARK.findall(remark.lower()) if word != "in" and (unit := _parse_unit(word))}


def is_non_length_heading(name: str) -> bool:
    """Return whether a heading that `heading_axis` rejects names an angle, or an axis in an unknown unit."""
    words = split_words(name)
    return bool(words) and (words[0] in AXES or any(map(_ANGLE.fullmatch, words)))


def _parse_heading(name: str) -> tuple[list[str], list[str], bool]:
    """Return a heading's axes, its units, and whether it is about a position and nothing else."""
    words = [part for word in split_words(name) for part in _split_compound(word)]
    axes = [word for word in words if word in AXES]
    units = [unit for word in words if (unit := _parse_unit(word))]
    rest = [word for word in words if not (word in AXES or _parse_unit(word) or _FILLER.fullmatch(word))]
    axes = axes or ["position"] * any(map(_POSITION.fullmatch, rest))
    return axes, units, all(map(_POSITION.fullmatch, rest))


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
    "height": r"alt|altitud\w*|ele|elev|elevation|height|h(?:ö|oe)he|stel|z",
}
# Any other word, such as "error" or "rad", makes a heading something else.
_GEOGRAPHIC_FILLER = re.compile(
    r"\d+|°|deg|degrees?|decimal|dd|wgs|gps|station|sensor|[nsew]|north|south|east|west|a?m?a?sl"
)


def geographic_columns(names: list[str]) -> list[int]:
    """Return the columns of latitude, longitude and any height, or none unless the first two appear once each."""
    latitudes, longitudes, heights = (
        [column for column, name in enumerate(names) if _other_words(name, part) is not None]
        for part in _GEOGRAPHIC_PATTERNS
    )
    return [*latitudes, *longitudes, *heights[:1]] if len(latitudes) == len(longitudes) == 1 else []


def is_geographic_heading(name: str) -> bool:
    """Return whether a heading names a latitude or a longitude."""
    return _other_words(name, "latitude") is not None or _other_words(name, "longitude") is not None


def geodetic_to_local(values: np.ndarray, names: list[str]) -> np.ndarray:
    """Return columns of latitude, longitude and any height on WGS 84 as metres east, north and up from their mean.

    East and north lie in the tangent plane at the array's centre. z is the height alone, so a level array stays flat.
    """
    import pymap3d

    qualifiers = [_other_words(name, part) or [] for name, part in zip(names, _GEOGRAPHIC_PATTERNS, strict=False)]
    degrees = values[:, :2] * [-1 if {"s", "south", "w", "west"} & set(words) else 1 for words in qualifiers[:2]]
    if np.any(np.abs(degrees) > [90, 360]):
        raise InputError("A latitude is beyond 90 degrees, or a longitude beyond 360. Are the two headings swapped?")
    # The centre is a mean of Cartesian points, since longitudes wrap round.
    points = np.array(pymap3d.geodetic2ecef(*degrees.T, 0))
    centre = points.mean(axis=1)
    latitude, longitude, _ = pymap3d.ecef2geodetic(*centre)
    east, north, _ = pymap3d.ecef2enuv(*(points - centre[:, None]), latitude, longitude)
    if len(names) == 2:
        return np.column_stack([east, north])
    unit = METRES_PER_UNIT[next(filter(None, map(heading_unit, qualifiers[2][::-1])), "m")] or 1
    return np.column_stack([east, north, unit * (values[:, 2] - values[:, 2].mean())])


def _other_words(name: str, part: str) -> list[str] | None:
    """Return a heading's other words if it names this geographic coordinate, or else None."""
    words = split_words(name[:_MAX_HEADING_LENGTH])
    rest = [word for word in words if not re.fullmatch(_GEOGRAPHIC_PATTERNS[part], word)]
    is_plain = all(_GEOGRAPHIC_FILLER.fullmatch(word) or (part == "height" and heading_unit(word)) for word in rest)
    return rest if len(rest) < len(words) and is_plain else None
