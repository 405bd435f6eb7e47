"""Numbers and missing marks as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from aegis_gym.support.compiling import Array

MISSING_MARKS = frozenset(
    {"", "-", "--", "---", "?", ".", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "\\n"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "missing", "inf", "-inf"}
)
_DASHES = "[\u2010-\u2015\u2212]"
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?")
RATE = r"(?P<prefix>[kmg]i?|)(?:b|bits?|bytes?)(?:ps|/s(?:ec(?:ond)?)?)"
_UNIT_NAME = rf"%|dbm|db|m?w|{RATE.replace('?P<prefix>', '?:')}"
_UNIT = rf"(?<!\s)\s*+({_UNIT_NAME})$"
_BYTES = re.compile(r"B(?=ps|/[sS])")
"""Only its capital letter tells MBps from Mbps, so it is spelled out before case is dropped."""
_VALUE = re.compile(rf"\(?({_NUMBER.pattern})[-)]?({_UNIT})?")


def texts(cells: Iterable[str], index: Any = None) -> pd.Series:
    return pd.Series(cells, index, dtype=object, copy=False)


def tidy(cells: list[str]) -> list[str]:
    """Cells without padding, case, typographic signs or a spreadsheet's marks for text."""
    before = joined = "\0".join(cells)  # One long text is far quicker than many short ones.
    if not joined.isascii():
        joined = re.sub(_DASHES, "-", unicodedata.normalize("NFKC", joined))
        joined = re.sub("[\u200b-\u200f]", "", joined)
    joined = (_BYTES.sub("byte", joined) if "B" in joined else joined).lower()
    cells = cells if joined == before else joined.split("\0")
    marks, padded = ("\0 ", " \0", "\t", "\n", "=", '"', "'"), joined != joined.strip()
    if padded or any(mark.strip("\0") in joined and mark in joined for mark in marks):
        return [cell.strip().lstrip("=").strip("\"' ") for cell in cells]
    return cells


def _coded(cells: pd.Series) -> tuple[Array, Array]:
    """The distinct cells, and for each cell its number among them."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.codes.to_numpy(), cells.cat.categories.to_numpy()
    return pd.factorize(cells.to_numpy())


def units_in(cells: pd.Series) -> dict[str, Array]:
    """Each unit that tidy cells end with, and which cells do."""
    codes, spellings = _coded(cells)
    if not re.search("[%bmsw]", "".join(spellings)):
        return {}
    units = texts(spellings).str.extract(rf"(?<=[\d.,)-]){_UNIT}")[0]
    return {unit: (units == unit).to_numpy()[codes] for unit in units.dropna().unique()}


def is_unit(cell: str) -> bool:
    return bool(re.fullmatch(RATE, tidy([cell])[0]))


def is_grouped_number(cells: pd.Series) -> pd.Series:
    return cells.str.fullmatch(rf"[\d.,' ]+(?:{_UNIT_NAME})?")


def measurements(cells: pd.Series) -> pd.Series:
    """Tidy cells as floats, or NaN, with a comma as a decimal mark. That is all it can be in a
    power in dBm or a utilisation, which never reach 1,000."""
    codes, spellings = _coded(cells)
    numbers = pd.to_numeric(texts(spellings), errors="coerce").astype(float)
    if (odd := texts(spellings)[numbers.isna()]).size:
        odd = odd.str.replace(_UNIT, "", regex=True)
        odd = odd.str.replace(r"^\(([\d.,]+)\)$", r"-\1", regex=True)
        odd = odd.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True).str.replace(",", ".")
        numbers[numbers.isna()] = pd.to_numeric(odd, errors="coerce").to_numpy(float)
    return pd.Series(numbers.to_numpy()[codes], cells.index, copy=False)


def is_value(cell: str) -> bool:
    """Whether a cell that is not yet tidy is a number or a mark for none."""
    (cell,) = tidy([cell])
    return cell in MISSING_MARKS or bool(_VALUE.fullmatch(cell))


def are_numbers(cells: pd.Series) -> pd.Series:
    if cells.all() and "".join(cells).isdigit():
        return pd.Series(True, cells.index)
    dotted_date = cells.str.match(r"\d+\.\d{1,2}\.\d")
    return cells.str.fullmatch(_NUMBER) & ~dotted_date


def grouped_numbers(cells: pd.Series, decimal: str | None) -> pd.Series:
    """Tidy cells as numbers that may have thousands separators, or NaN."""
    if "".join(cells).replace("-", "").isdigit():
        return pd.to_numeric(cells, errors="coerce")
    cells = cells.str.replace(_UNIT, "", regex=True).str.replace("[' ]", "", regex=True)
    decimal = decimal or _decimal_mark(cells)
    cells = cells.str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
    return pd.to_numeric(cells, errors="coerce")


def _decimal_mark(cells: pd.Series) -> str:
    for mark, other in (".,", ",."):
        marked = cells[cells.str.contains(mark, regex=False)]
        if (marked.str.count(re.escape(mark)) > 1).any():
            return other
        if not marked.str.fullmatch(rf"-?[1-9]\d{{0,2}}[{mark}]\d{{3}}([{other}]\d+)?").all():
            return mark
    marked = cells[cells.str.contains("[.,]")]
    if len(marked) and (len(marked) < len(cells) or "," in marked.iloc[0]):
        raise ValueError(
            f"line {marked.index[0]}: {marked.iloc[0]!r} may have a decimal mark or a "
            'thousands separator; set decimal to "." or ","'
        )
    return "."
