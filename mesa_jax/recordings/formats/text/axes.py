"""What headings and remarks say about positions: the axis, and the unit."""

import re

from mesa_jax.recordings.formats.text.headings import words_of

AXES = ("x", "y", "z")
UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "um": 1e-6, "in": 0.0254, "ft": 0.3048, "wavelengths": None}

# A longer cell is a remark, not a heading.
_LONGEST = 60
_METRE = "m[eè]t(?:er|re|ro)s?"
_SPELLINGS = {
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
_FILLER = re.compile(r"axis|sensors?|mics?|microphones?|ant|antennas?|elements?|array|units?")
# A word that is called a unit, in brackets or after "in". One after a number is a length, as in "radius 46 mm".
_REMARKED = re.compile(r"(?:(?:\bin|\bunits?\b[ :=]*(?:in\b)?|[(\[]) *|^\W*(?=\w+\W*$))(?=([^\W\d_]+)\b(?! *[/=\d]))")


def _unit(word: str) -> str | None:
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word)), None)


def _parts(name: str) -> tuple[list[str], list[str], bool]:
    """A heading's axes and units, and whether it is about a position and nothing else."""
    words = [part for word in words_of(name) for part in _unglued(word)]
    axes = [word for word in words if word in AXES]
    units = [unit for word in words if (unit := _unit(word))]
    rest = [word for word in words if not (word in AXES or _unit(word) or _FILLER.fullmatch(word))]
    axes = axes or ["position"] * any(map(_POSITION.fullmatch, rest))
    return axes, units, all(map(_POSITION.fullmatch, rest))


def _unglued(word: str) -> list[str]:
    """The two words in `xpos`, `posx` and `xmm`."""
    if word[0] in AXES and (_POSITION.fullmatch(word[1:]) or _unit(word[1:])):
        return [word[0], word[1:]]
    return [word[:-1], word[-1]] if word[-1] in AXES and _POSITION.fullmatch(word[:-1]) else [word]


def axis_named(name: str) -> str | None:
    """The axis of a heading such as `x_mm` or `Pos Y (cm)`, or "position" for one that does not say which."""
    if len(name) > _LONGEST or not name[:1].strip("-+.0123456789"):
        return None
    axes, _, is_plain = _parts(name)
    return axes[0] if len(axes) == 1 and is_plain else None


def is_other_measure(name: str) -> bool:
    """Whether a heading that `axis_named` does not know has an angle, or an axis in some other unit."""
    words = words_of(name)
    return bool(words) and (words[0] in AXES or any(map(_ANGLE.fullmatch, words)))


def heading_unit(name: str) -> str | None:
    """The unit in the heading of a position, or in a cell that holds nothing else: a key of `UNITS`."""
    _, units, is_plain = _parts(name[:_LONGEST])
    return units[-1] if units and is_plain else None


def stated_units(remark: str) -> set[str]:
    """The units that a title or a comment states, as in "positions in mm", "unit: cm" and "ring (m)"."""
    return {unit for word in _REMARKED.findall(remark.lower()) if word != "in" and (unit := _unit(word))}
