"""Names of time zones. Only differences of time matter, so one name needs no offset."""

import re

import pandas as pd

_NAMED = re.compile(
    r"(\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?:\s*[ap]m)?)\s+(?!oct|sat|sept)([a-z]{1,4}t|utc|ms[kd]|wi[bt]a?)"
    r"(?![-+]\d|\w)"
)
_SUMMER = {"bst": "gmt", "ist": "gmt", "msd": "msk"}
"""Beyond those that turn "st" into "dt", as EST does, or "t" into "st", as CET does."""


def _is_summer_of(name: str, other: str) -> bool:
    regular = (other[:-2] + "dt" if other.endswith("st") else other[:-1] + "st",)
    return name in regular or _SUMMER.get(name) == other


def without_zone_names(cells: pd.Series, sample: pd.Series) -> tuple[pd.Series, pd.Series | float]:
    """The times without their zones' names, and the seconds that summer time adds to each."""
    if not any(map(_NAMED.search, sample)):
        return cells, 0.0
    zones = cells.str.extract(_NAMED)[1].replace("utc", "gmt")
    cells, names = cells.str.replace(_NAMED, r"\1", regex=True), list(zones.dropna().unique())
    if len(names) == 1:
        return cells, 0.0
    for name, other in (names[:2], names[1::-1]):
        if len(names) == 2 and _is_summer_of(name, other):
            return cells, 3600.0 * (zones == name)
    raise ValueError(
        f"its times are in the zones {', '.join(names).upper()}, whose names do not settle their "
        "offsets; write those as numbers, such as +01:00"
    )
