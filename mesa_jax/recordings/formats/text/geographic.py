"""Positions given as latitude and longitude, in metres east and north of their mean."""

import re

import numpy as np

from mesa_jax.recordings.formats.text.axes import UNITS, heading_unit
from mesa_jax.recordings.formats.text.headings import words_of

_NAMES = {
    "latitude": r"lat|latitud\w*|breite\w*|stla",
    "longitude": r"lon|lng|long|longitud\w*|l(?:ä|ae)nge\w*|stlo",
    "height": r"alt|altitud\w*|ele|elev|elevation|height|h(?:ö|oe)he|stel|z",
}
# Any other word, such as "error" or "rad", makes a heading something else.
_FILLER = re.compile(r"\d+|°|deg|degrees?|decimal|dd|wgs|gps|station|sensor|[nsew]|north|south|east|west|a?m?a?sl")
# The WGS 84 ellipsoid: its radius at the equator, in metres, and the square of its eccentricity.
_RADIUS, _ECCENTRICITY = 6_378_137.0, 6.694_379_990_14e-3


def _rest(name: str, part: str) -> list[str] | None:
    """The heading's other words, if it names this part."""
    words = words_of(name[:60])
    rest = [word for word in words if not re.fullmatch(_NAMES[part], word)]
    is_plain = all(_FILLER.fullmatch(word) or (part == "height" and heading_unit(word)) for word in rest)
    return rest if len(rest) < len(words) and is_plain else None


def geographic_columns(names: list[str]) -> list[int]:
    """The columns of latitude, longitude and any height; none unless the first two are there, once each."""
    latitudes, longitudes, heights = (
        [column for column, name in enumerate(names) if _rest(name, part) is not None] for part in _NAMES
    )
    return [*latitudes, *longitudes, *heights[:1]] if len(latitudes) == len(longitudes) == 1 else []


def is_geographic(name: str) -> bool:
    """Whether a heading names a latitude or a longitude."""
    return _rest(name, "latitude") is not None or _rest(name, "longitude") is not None


def east_and_north(values: np.ndarray, names: list[str]) -> np.ndarray:
    """On the plane that touches the earth among the sensors. z is the height alone, so a level array stays flat."""
    rests = [_rest(name, part) or [] for name, part in zip(names, _NAMES, strict=False)]
    degrees = values[:, :2] * [-1 if {"s", "south", "w", "west"} & set(rest) else 1 for rest in rests[:2]]
    if np.any(np.abs(degrees) > [90, 360]):
        raise ValueError("A latitude is beyond 90 degrees, or a longitude beyond 360. Are the two headings swapped?")
    latitude, longitude = np.deg2rad(degrees).T
    ups = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    points = _RADIUS / np.sqrt(1 - _ECCENTRICITY * ups[:, 2:] ** 2) * ups * [1, 1, 1 - _ECCENTRICITY]
    up = ups.mean(axis=0)
    meridian = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0])
    flat = (points - points.mean(axis=0)) @ np.column_stack([east, np.cross(up / np.linalg.norm(up), east)])
    if len(names) == 2:
        return flat
    unit = UNITS[next(filter(None, map(heading_unit, rests[2][::-1])), "m")] or 1
    return np.column_stack([flat, unit * (values[:, 2] - values[:, 2].mean())])
