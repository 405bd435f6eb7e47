"""Numbers and missing marks as people and spreadsheets write them."""

import re

import pandas as pd

MISSING_MARKS = frozenset(
    {"", "-", "--", "---", "?", ".", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "\\n"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "missing", "inf", "-inf"}
)
_DASHES = "[\u2010-\u2015\u2212]"
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?")


def tidy(cells: pd.Series) -> pd.Series:
    """Cells without padding, case, typographic signs or a spreadsheet's marks for text."""
    cells = cells.str.normalize("NFKC").str.replace(_DASHES, "-", regex=True)
    cells = cells.str.replace("[\u200b-\u200f]", "", regex=True).str.lower()
    return cells.str.strip().str.lstrip("=").str.strip("\"' ")


def measurements(cells: pd.Series) -> pd.Series:
    """Tidy cells as floats, or NaN. No power in dBm and no utilisation reaches 1,000, so a comma
    can only be a decimal mark."""
    cells = cells.str.replace(r"\s*(%|dbm|db)$", "", regex=True)
    cells = cells.str.replace(r"^\(([\d.,]+)\)$", r"-\1", regex=True)
    cells = cells.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    return pd.to_numeric(cells.str.replace(",", "."), errors="coerce").astype(float)


def are_numbers(cells: pd.Series) -> pd.Series:
    dotted_date = cells.str.match(r"\d+\.\d{1,2}\.\d")
    return cells.str.fullmatch(_NUMBER) & ~dotted_date


def grouped_numbers(cells: pd.Series, decimal: str | None) -> pd.Series:
    """Tidy cells as numbers that may have thousands separators, or NaN."""
    cells = cells.str.replace("[' ]", "", regex=True)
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
            f"line {marked.index[0]}: the time {marked.iloc[0]!r} may have a decimal mark or a "
            'thousands separator; set decimal to "." or ","'
        )
    return "."
