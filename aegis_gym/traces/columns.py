"""Find the wanted columns in a text table, whatever its delimiter and whatever stands above it."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from aegis_gym.traces.numbers import MISSING_MARKS, measurements, tidy

SPACES = r"\s+"
_DELIMITERS = ("\t", ";", ",", "|", " ", SPACES)
_HEADER_WITHIN_LINES = 200
_SAMPLE_ROWS = 50
_DATE_AND_CLOCK = re.compile(
    r"(?<![^\s])(\d+[-./]\d+[-./]\d+ \d+:\d\d[\d:.,]*(?: [AP]M)?(?:Z|[-+][\d:]+)?)(?![^\s])"
)


@dataclass(frozen=True)
class Table:
    columns: list[pd.Series]
    """The wanted columns as tidy text, indexed by line number. Values come first."""
    headings: list[str]
    notes: list[str]


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    first_row: int
    positions: list[int]
    headings: list[str]
    width: int
    has_header: bool


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line, delimiter = " ".join(line.split()), " "
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "), [])
    except csv.Error:
        return []


def _width(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def _key(heading: str) -> str:
    """What two spellings of one heading share."""
    return re.sub(r"[\s_\"'#*\u200b-]+", "", unicodedata.normalize("NFKC", heading)).casefold()


def _without_unit(heading: str) -> str:
    return _key(re.sub(r"[(\[].*[)\]]\W*$", "", heading))


def _position(name: str, cells: Sequence[str]) -> int | None:
    for same in (str.strip, _key, _without_unit):
        wanted = name.strip() if same is str.strip else _key(name)
        found = [k for k, cell in enumerate(cells) if same(cell) == wanted]
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are called {name!r}; give the columns by position, from 1"
            )
        if found:
            return found[0]
    return None


def _are_values(cells: Sequence[str]) -> list[bool]:
    clean = tidy(pd.Series(cells, dtype=str))
    return (measurements(clean).notna() | clean.isin(MISSING_MARKS)).tolist()


def _layouts(
    rows: list[list[str]], names: Sequence[str | None], delimiter: str
) -> Iterator[_Layout]:
    """The ways to read the first `rows` that have the named or numbered columns."""
    if all(name is None or name.isdecimal() for name in names):
        positions = [max(int(name or 1), 1) - 1 for name in names]
        cells = [row[positions[0]] if _width(row) > max(positions) else "x" for row in rows]
        starts = [k for k, is_value in enumerate(_are_values(cells)) if is_value]
        if starts:
            width = max(_width(rows[k]) for k in starts) if names[0] else 1
            above = next((row for row in reversed(rows[: starts[0]]) if _width(row)), [])
            headings = [above[at] if at < len(above) else "" for at in positions]
            yield _Layout(delimiter, starts[0], positions, headings, width, False)
        return
    for number, row in enumerate(rows[:_HEADER_WITHIN_LINES]):
        row = row[1:] if row[:1] == ["#"] and delimiter in (" ", SPACES) else row
        found = [int(n) - 1 if n.isdecimal() else _position(n, row) for n in map(str, names)]
        positions = [at for at in found if at is not None and 0 <= at < len(row)]
        if len(positions) == len(names):
            headings = [row[at] for at in positions]
            yield _Layout(delimiter, number + 1, positions, headings, _width(row), True)


def _fit(layout: _Layout, rows: list[list[str]]) -> float:
    """The share of the first rows that look as this layout expects."""
    at = layout.positions[0]
    sample = [row for row in rows[layout.first_row :] if _width(row)][:_SAMPLE_ROWS]
    cells = [row[at] if at < len(row) and _width(row) <= layout.width else "x" for row in sample]
    whole = sum(len(row) >= layout.width for row in sample)
    filled = sum(bool(cell.strip()) for cell in cells)
    return (sum(_are_values(cells)) + 0.01 * (whole + filled)) / max(len(sample), 1)


def _find_layout(lines: list[str], names: Sequence[str | None], delimiter: str | None) -> _Layout:
    fits, headings = [], set()
    for candidate in (delimiter,) if delimiter else _DELIMITERS:
        spaced = candidate in (" ", SPACES)
        rows = [_split(_join_dates(line) if spaced else line, candidate) for line in lines]
        fits += [(_fit(layout, rows), layout) for layout in _layouts(rows, names, candidate)]
        headings |= {
            cell.strip() for row in rows[:20] for cell in row if re.search("[^\\W\\d]", cell)
        }
    fit, layout = max(fits, key=lambda pair: pair[0], default=(0.0, None))
    if layout and (layout.has_header or fit > 0.5):
        return layout
    if names[0] is None:
        raise ValueError("is not a bare column of numbers; set column to the values' heading")
    known = {_key(heading): heading for heading in headings}
    for setting, name in zip(("column", "time_column"), map(str, names), strict=False):
        if _key(name) not in known:
            near = difflib.get_close_matches(_key(name), known, n=1, cutoff=0.5)
            hint = f"did you mean {known[near[0]]!r}?" if near else "check delimiter and encoding"
            raise ValueError(f"has no column {name!r} (the setting {setting}); {hint}")
    raise ValueError("has no header with all the wanted columns; check column and delimiter")


def _join_dates(text: str) -> str:
    """Quote each date with its time, so that the space between them is no delimiter."""
    return _DATE_AND_CLOCK.sub(r'"\1"', text)


def _read_cells(body: list[str], layout: _Layout) -> pd.DataFrame:
    """The wanted columns, the last one, and any beyond it, for every row that is not empty."""
    delimiter, text = layout.delimiter, "\n".join(body)
    spaced = delimiter in (" ", SPACES)
    counts = (len(row.split()) if delimiter == SPACES else row.count(delimiter) + 1 for row in body)
    names = range(max(layout.width, *counts))
    joint = " " if spaced else delimiter
    try:
        cells = pd.read_csv(
            io.StringIO(
                joint.join(f"c{name}" for name in names)
                + "\n"
                + (_join_dates(text) if spaced else text)
            ),
            sep=delimiter,
            header=0,
            names=names,
            usecols=sorted({0, *layout.positions, *names[layout.width - 1 :]}),
            dtype=str,
            na_filter=False,
            skipinitialspace=not spaced,
            skip_blank_lines=False,
        ).fillna("")
    except pd.errors.ParserError as error:
        raise ValueError(f"cannot be split into fields; is a quote left open? ({error})") from None
    return cells


def read_table(text: str, names: Sequence[str | None], delimiter: str | None) -> Table:
    """The columns `names`: headings, positions from 1, or `None` for a bare column."""
    lines = text.split("\n")
    if not text.strip():
        raise ValueError("is empty")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    layout = _find_layout(lines[: _HEADER_WITHIN_LINES + _SAMPLE_ROWS], names, delimiter)
    blank = " \t\u00a0" + ",;|" + (delimiter or "")
    rows = {
        number: line
        for number, line in enumerate(lines[layout.first_row :], layout.first_row + 1)
        if (line.strip(blank + '"') or line == '""') and not re.match(r"\s*#(\s|$)", line)
    }
    if layout.has_header:  # Files that were joined end to end repeat it.
        rows = {
            number: line for number, line in rows.items() if line != lines[layout.first_row - 1]
        }
    if not rows:
        raise ValueError("has no rows below its header")
    notes = []
    empty = max(rows) - min(rows) + 1 - len(rows)
    if empty and len(names) == 1:
        notes.append(f"skipped {empty} empty or comment row(s); they take no time")
    if (
        len(rows) > 1
        and lines[-1].strip()
        and len(_split(lines[-1], layout.delimiter)) < layout.width
    ):
        notes.append(f"dropped line {rows.popitem()[0]}, which is cut short")

    cells = _read_cells(list(rows.values()), layout)
    cells.index = list(rows)[: len(cells)]  # A quoted line break makes later numbers too low.
    overflow = (cells.loc[:, layout.width :].map(str.strip) != "").any(axis=1)
    if overflow.any():
        raise ValueError(
            f"line {overflow.idxmax()} has more than the {layout.width} field(s) of the table, "
            "so its columns cannot be told apart; quote fields that hold the delimiter, or set "
            "delimiter"
        )
    if layout.delimiter == SPACES:  # Runs of spaces do not show which field of a row is absent.
        cells.loc[cells[layout.width - 1] == "", layout.positions[0]] = ""
    return Table([tidy(cells[at]) for at in layout.positions], layout.headings, notes)
