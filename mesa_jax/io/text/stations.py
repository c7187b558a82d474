"""Tables of stations: latitude and longitude, with their hemispheres, as metres east and north."""

import re

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import format_list
from mesa_jax.io.text.coordinates import HEMISPHERES, geographic_part
from mesa_jax.io.text.headings import match_word, split_words
from mesa_jax.io.text.position_table import PositionTable

# The positive and the negative hemisphere of each coordinate.
_SIDES = {"latitude": ("N", "S"), "longitude": ("E", "W")}
_HEMISPHERE_HEADING = re.compile(r"[nsew]{1,2}|north|south|east|west|hem\w*|ref|dir\w*|lat\w*|lon\w*|lng")
_PLUS_SOUTH_OR_WEST = re.compile(r"(?i)\+[sw]|\b[sw](?:outh|est)?\+")
# A title or a comment such as "in degrees west" or "south positive".
_IN_REMARK = r"(?i)(?:degrees|°|positive) *(?:{0})\b(?!/)|\b(?:{0}) (?:is )?positive"
# No plane stands for more of the Earth. A station that is further from the others has lost a sign or a letter.
_MAX_RADIUS_M = 5e5


def geographic_columns(found: PositionTable) -> list[int]:
    """Return the columns of latitude and longitude, or none unless each appears once."""
    columns = []
    for part in _SIDES:
        named = [column for column, name in enumerate(found.names) if geographic_part(name) == part]
        columns.append(list(filter(found.table.has_numbers, named)) or named)
    return [column for (column,) in columns] if all(len(one) == 1 for one in columns) else []


def east_and_north(found: PositionTable, columns: list[int]) -> np.ndarray:
    """Return latitudes and longitudes on WGS 84 as `(sensors, 2)` metres, in the tangent plane at their centre."""
    import pymap3d

    pairs = list(zip(columns, _SIDES.values(), strict=True))
    letters = [_row_letters(found, *pair) for pair in pairs]
    needs_letter = any({"N", "E"} & set(column) for own in letters for column in own)
    latitudes, longitudes = (
        _signed_degrees(found, *pair, own, needs_letter) for pair, own in zip(pairs, letters, strict=True)
    )
    if np.abs(latitudes).max() > 90 or np.abs(longitudes).max() > 360:
        raise InputError("A latitude is beyond 90 degrees, or a longitude beyond 360. Are the two headings swapped?")
    # The centre is a mean of Cartesian points, since longitudes wrap round.
    points = np.array(pymap3d.geodetic2ecef(latitudes, longitudes, 0))
    centre = points.mean(axis=1)
    offsets = points - centre[:, None]
    if (radii := np.linalg.norm(offsets, axis=0)).max() > _MAX_RADIUS_M:
        raise InputError(
            f"The station on line {found.table.rows[radii.argmax()].line} is {radii.max() / 1e3:,.0f} km from the "
            "array's centre. Is a sign or a hemisphere wrong?"
        )
    return np.column_stack(pymap3d.ecef2enuv(*offsets, *pymap3d.ecef2geodetic(*centre)[:2])[:2])


def _signed_degrees(
    found: PositionTable, column: int, sides: tuple[str, str], row_letters: list[list[str]], needs_letter: bool
) -> np.ndarray:
    """Return a column's degrees, negative to the south or the west as its heading or its rows' letters say.

    `needs_letter` is whether the file spells out N or E too, so that a value with no letter has lost it.
    """
    table, name = found.table, found.names[column]
    values = table.values.real[:, column]
    in_heading = sorted({side for word in split_words(name) if (side := match_word(HEMISPHERES, word))})
    if len(in_heading) > 1:  # "E/W" heads signed values.
        in_heading = [sides[1]] if _PLUS_SOUTH_OR_WEST.search(name) else []
    letters = np.array([[side] * len(values) for side in in_heading] + row_letters, str).reshape(-1, len(values))
    remarks = " ".join(" ".join(row.cells) for row in table.above)
    is_remarked = re.search(_IN_REMARK.format(HEMISPHERES[sides[1]]), remarks)
    if (needs_letter or is_remarked) and not letters.size and values.min() >= 0:
        raise InputError(
            f"The file speaks of hemispheres, but gives {name!r} no sign or letter. Put {' or '.join(sides)} in that "
            "heading."
        )
    is_negative = np.any(letters == sides[1], axis=0)
    unclear = np.any(letters != np.where(is_negative, sides[1], sides[0])[None], axis=0)
    if unclear.any():
        given = format_list([repr(letter) for letter in letters[:, unclear.argmax()].tolist()])
        raise InputError(
            f"{table.describe_cell(int(unclear.argmax()), column)} under {name!r} needs one hemisphere, "
            f"{' or '.join(sides)}, and has {given}."
        )
    if (twice := is_negative & (values < 0)).any():
        raise InputError(
            f"{table.describe_cell(int(twice.argmax()), column)} is negative and also marked {sides[1]}, so it could "
            "lie in either hemisphere. Keep the minus signs or the letter."
        )
    return np.where(is_negative, -values, values)


def _row_letters(found: PositionTable, column: int, sides: tuple[str, str]) -> list[list[str]]:
    """Return each row's hemisphere, from the coordinate's own cells and from each column of such letters."""
    columns = [marks] if any(marks := found.marks[:, column].tolist()) else []
    for other, name in enumerate(found.names):
        letters = [match_word(HEMISPHERES, cell.lower().strip("°. ")) or cell for cell in found.table.cells(other)]
        # O is east in German, and west in French and Spanish, so it is found here and then refused.
        if 2 * sum(letter in sides or (letter == "O" and "E" in sides) for letter in letters) <= len(letters):
            continue
        if not name or any(map(_HEMISPHERE_HEADING.fullmatch, split_words(name))):
            columns.append(letters)
        elif set(letters) == {sides[1]}:
            raise InputError(f"The column {name!r} could give the hemisphere. Head it {''.join(sides)}, or delete it.")
    return columns
