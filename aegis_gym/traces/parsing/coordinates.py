"""Coordinates that are no plain numbers: 33°52'04.8"S, and POINT(41.88 12.49).

All functions take tidy cells, which are in lower case and have no closing quote.
"""

import re
from typing import NamedTuple

import numpy as np

from aegis_gym.support.compiling import Array

_PART = r"\d{1,3}+(?:[.,]\d++)?"
_MINUTE_MARK = "['\u2032\u2019]"
_SECOND_MARK = f'(?:["\u201d]|{_MINUTE_MARK}{{2}})'
# In a tidy cell, the ordinal sign that many type for degrees has become the letter o.
_DEGREE_MARK = r"(?:[°\u030a*]|deg|[do](?=\s*[\dnsew]))"
_ANGLE = re.compile(
    rf"(?P<before>[nsew])?\s*+(?P<sign>[-+])?(?P<degrees>{_PART})\s*+{_DEGREE_MARK}?"
    rf"(?:[\s:-]*+(?P<minutes>{_PART})\s*+(?:{_MINUTE_MARK}(?!{_MINUTE_MARK}))?"
    rf"(?:[\s:-]*+(?P<seconds>{_PART})\s*+{_SECOND_MARK}?)?)?\s*+(?P<after>[nsew])?"
)
_SHOWS_AN_ANGLE = re.compile(r"[nsew°:'\u030a\u2032\u2019]|\d[\s*do-]\s*+\d")
_NUMBER = r"(?<![\d.])[-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?"
_WRAPPED = re.compile(r"(?:srid=\d++;)?(?:point\s*+z?m?\s*+)?[(\[{](.*)[)\]}]")
_LIST_OF_POINTS = re.compile(r"\[\s*+[\[(]\s*+-?\d|linestring\s*+z?m?\s*+\(\s*+-?\d", re.IGNORECASE)
_POINT_IN_LIST = re.compile(rf"({_NUMBER})[\s,]++({_NUMBER})(?:[\s,]++{_NUMBER})*+")
_POINT_IN_WKT = re.compile(rf"({_NUMBER})\s++({_NUMBER})(?:\s++{_NUMBER})*+")
_LETTERED_PAIR = re.compile(
    r"([nsew][^nsew]++)([nsew][^nsew]++)|([^nsew]++[nsew])([^nsew]++[nsew])"
)


class Angle(NamedTuple):
    degrees: float
    letter: str
    """Its compass letter, or ""."""


def may_hold_angles(cells: list[str]) -> bool:
    """False for plain decimal numbers, which then need no look at each cell."""
    return bool(_SHOWS_AN_ANGLE.search("\0".join(cells)))


def angle_in(cell: str) -> Angle | None:
    """South and west are negative, also if the cell has a minus sign beside the letter."""
    found = _ANGLE.fullmatch(cell)
    if found is None or (found["before"] and found["after"]):
        return None
    parts = [part for part in found.group("degrees", "minutes", "seconds") if part]
    # "1234" is not 123 degrees and 4 minutes, and only the last part may have a fraction.
    runs_on = len(re.findall(r"[\d.,]+", cell)) < len(parts)
    if runs_on or not all(map(str.isdecimal, parts[:-1])):
        return None
    numbers = [float(part.replace(",", ".")) for part in parts]
    if any(number > 60 for number in numbers[1:]):
        return None
    size = sum(number / 60**k for k, number in enumerate(numbers))
    letter = found["before"] or found["after"] or ""
    return Angle(-size if found["sign"] == "-" or letter in ("s", "w") else size, letter)


def pair_in(cell: str) -> tuple[str, str] | None:
    """The two coordinates of a point, as cells of their own. A height after them is dropped."""
    wrapped = _WRAPPED.fullmatch(cell)
    text = (wrapped[1] if wrapped else cell).strip()
    if lettered := _LETTERED_PAIR.fullmatch(text):
        parts = [part for part in lettered.groups() if part]
    elif ";" in text:
        parts = text.split(";")
    elif ", " in text:
        parts = text.split(", ")
    else:  # Beside a space, a comma is a decimal mark.
        parts = text.split() if " " in text else text.split(",")
    if len(parts) != 2 and not (wrapped and len(parts) == 3):
        return None
    first, second = (part.strip(" ,;") for part in parts[:2])
    return (first, second) if re.search(r"\d", first) and re.search(r"\d", second) else None


def has_list_of_points(text: str) -> bool:
    """Whether it has [[x, y], ...] or LINESTRING(x y, ...) anywhere."""
    return bool(_LIST_OF_POINTS.search(text))


def points_in_list(cell: str) -> Array:
    """Each as its first number + i its second."""
    pattern = _POINT_IN_WKT if "linestring" in cell[:40] else _POINT_IN_LIST
    pairs = np.array(pattern.findall(cell.rpartition(";")[2]), float).reshape(-1, 2)
    return pairs[:, 0] + 1j * pairs[:, 1]


def is_coordinate(cell: str) -> bool:
    """Whether the cell is an angle, a point or a list of points."""
    if cell.startswith(("point", "srid=", "linestring", "[", "(")):
        return bool(re.search(r"[(\[]\s*+([-+.\d\]]|[nsew]\s*+\d)", cell))
    return all(angle_in(part) for part in pair_in(cell) or [cell]) or bool(angle_in(cell))
