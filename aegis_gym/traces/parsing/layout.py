"""Find the wanted columns in a text table, whatever its delimiter and whatever stands above it."""

import csv
import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aegis_gym.traces.parsing.coordinates import is_coordinate
from aegis_gym.traces.parsing.numbers import is_value, tidy

SPACES = r"\s+"
HEAD_LINES = 250
"""The layout is told from this many."""
_DELIMITERS = ("\t", ";", ",", "|", " ", SPACES)
_SAMPLE_ROWS = 50
DATE_AND_CLOCK = re.compile(
    r"(?<![^\s])(\d+[-./]\d+[-./]\d+ \d+:\d\d[\d:.,]*(?: [AP]M)?(?:Z|[-+][\d:]+)?)(?![^\s])"
)
_COMMENT_MARK = re.compile(r"^\s*(#+|%+|//)\s+")


class MissingColumnError(ValueError):
    """The table is about something else."""


class Wanted(NamedTuple):
    setting: str
    name: str | None
    """A heading, a position from 1, or None for a bare column."""


class Splitter(NamedTuple):
    delimiter: str
    joins_dates: bool = False
    """Whether the space between a date and its time is no delimiter."""

    @property
    def spaced(self) -> bool:
        return self.delimiter in (" ", SPACES)

    def reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        if self.delimiter == SPACES:
            lines = (" ".join(line.split()) for line in lines)
        if self.joins_dates:
            lines = (DATE_AND_CLOCK.sub(r'"\1"', line) for line in lines)
        delimiter = " " if self.spaced else self.delimiter
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=not self.spaced)

    def split(self, line: str) -> list[str]:
        try:
            return next(self.reader([line]), [])
        except csv.Error:
            return []

    def headers(self, line: str) -> Iterator[list[str]]:
        """The ways to read a line as a header: also without its mark of a comment, and with a
        unit in brackets as part of the word before it."""
        unmarked = _COMMENT_MARK.sub("", line)
        for text in [unmarked] if self.spaced else dict.fromkeys((line, unmarked)):
            yield self.split(text)
            if self.spaced and (closed := re.sub(r"(?<=\S)\s+(?=[(\[])", "", text)) != text:
                yield self.split(closed)


@dataclass(frozen=True)
class Layout:
    splitter: Splitter
    first_row: int
    """The number of lines above the rows."""
    positions: list[int]
    header: list[str]
    """By position, the line above the rows, if any."""
    by_name: bool
    width: int
    """The number of fields that most rows have, without empty ones at their end."""

    def heading(self, at: int) -> str:
        return self.header[at].strip() if at < len(self.header) else ""

    def positions_of(self, wanted: Sequence[Wanted], setting: str) -> list[int]:
        """Those that one setting names. `wanted` is what the layout was found for."""
        pairs = zip(self.positions, wanted, strict=True)
        return [at for at, column in pairs if column.setting == setting]

    def name_of(self, at: int) -> str:
        """As a setting would name the column."""
        return (self.heading(at) if self.by_name else "") or str(at + 1)


def width_of(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def key_of(heading: str) -> str:
    """What two spellings of one heading share."""
    return re.sub(r"[\s_\"'#*\u200b-]+", "", unicodedata.normalize("NFKC", heading)).casefold()


def words_of(heading: str) -> str:
    """In lower case, with a space where a capital letter starts a word."""
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower()


def unit_in(heading: str, spellings: Mapping[str, str], followed_by: str) -> str | None:
    """The first unit whose spelling starts a word of the heading. The last two are patterns."""
    words = words_of(heading)
    for unit, pattern in spellings.items():
        if re.search(rf"(?<![^\W\d_])({pattern})(?={followed_by})", words):
            return unit
    return None


def _without_unit(heading: str) -> str:
    return key_of(re.sub(r"[(\[].*[)\]]\W*$", "", heading))


def position_of(name: str, cells: Sequence[str]) -> int | None:
    for same in (str.strip, key_of, _without_unit):
        wanted = name.strip() if same is str.strip else key_of(name)
        found = [k for k, cell in enumerate(cells) if same(cell) == wanted]
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are called {name!r}; give the columns by position, from 1"
            )
        if found:
            return found[0]
    return None


def _is_sample(cell: str, wanted: Sequence[Wanted]) -> bool:
    is_time = wanted[0].setting == "time_column" and re.search(r"\d[-:/.T]\d\d", cell)
    may_be_place = wanted[0].setting in ("longitude_column", "position_column")
    is_place = may_be_place and is_coordinate(tidy([cell])[0])
    return bool(is_time) or is_place or is_value(cell)


def _sample(rows: list[list[str]], first: int) -> list[list[str]]:
    return [row for row in rows[first:] if width_of(row)][:_SAMPLE_ROWS]


def _usual(counts: Iterable[int]) -> int:
    return max(Counter(counts).items(), key=lambda pair: pair[::-1], default=(0, 0))[0]


def _by_position(
    lines: list[str], rows: list[list[str]], wanted: Sequence[Wanted], splitter: Splitter
) -> Iterator[Layout]:
    positions = [max(int(name or 1), 1) - 1 for _, name in wanted]
    starts = [
        k
        for k, row in enumerate(rows)
        if width_of(row) > max(positions) and _is_sample(row[positions[0]], wanted)
    ]
    if starts:
        widths = [width_of(rows[k]) for k in starts]
        width = 1 if wanted[0].name is None else _usual(widths) if splitter.spaced else max(widths)
        above = next((line for line in reversed(lines[: starts[0]]) if line.strip()), "")
        header = min(splitter.headers(above), key=lambda cells: abs(width_of(cells) - width))
        yield Layout(splitter, starts[0], positions, header, False, width)


def _by_name(
    lines: list[str], rows: list[list[str]], wanted: Sequence[Wanted], splitter: Splitter
) -> Iterator[Layout]:
    names = [one.name for one in wanted]
    seen, word = set(), key_of(next(name for name in names if name and not name.isdecimal()))
    for number, line in enumerate(lines[: HEAD_LINES - _SAMPLE_ROWS]):
        for header in splitter.headers(line) if word in key_of(line) else ():
            found = [
                int(n) - 1 if n.isdecimal() else position_of(n, header) for n in map(str, names)
            ]
            positions = [at for at in found if at is not None and 0 <= at < len(header)]
            form = *positions, width_of(header)
            if len(positions) == len(names) and form not in seen:  # A repeat is no new header.
                seen.add(form)
                width = _usual(map(width_of, _sample(rows, number + 1)))
                yield Layout(splitter, number + 1, positions, header, True, width)


def _fit(layout: Layout, rows: list[list[str]], wanted: Sequence[Wanted]) -> float:
    """The share of the first rows that look as this layout expects, less a little for oddities."""
    at, sample = layout.positions[0], _sample(rows, layout.first_row)
    named = width_of(layout.header) if layout.by_name else layout.width
    cells = [row[at] if at < len(row) else "x" for row in sample]
    good = sum(_is_sample(cell, wanted) for cell in cells) + 0.01 * sum(
        bool(one.strip()) for one in cells
    )
    if not any(map(str.isdigit, "".join(cells))):  # A rule of dashes looks like missing values.
        good *= 0.55
    good += 0.02 * sum(width_of(row) <= named <= len(row) for row in sample)
    wide = sum(width_of(row) > named for row in sample)
    return (good - wide * (0.2 if layout.by_name else 1)) / max(len(sample), 1)


def missing_column(wanted: Sequence[Wanted], headings: set[str]) -> ValueError:
    if wanted[0].name is None:
        return MissingColumnError(
            "is not a bare column of numbers; set column to the values' heading"
        )
    known = {key_of(heading): heading for heading in sorted(headings)}
    for setting, name in wanted:
        if name is not None and key_of(name) not in known:
            near = difflib.get_close_matches(key_of(name), known, n=1, cutoff=0.5)
            hint = f"did you mean {known[near[0]]!r}?" if near else "check delimiter and encoding"
            return MissingColumnError(f"has no column {name!r} (the setting {setting}); {hint}")
    return MissingColumnError(
        "has no header with all the wanted columns; check column and delimiter"
    )


def find_layout(lines: list[str], wanted: Sequence[Wanted], delimiter: str | None) -> Layout:
    names, fits, headings = [one.name for one in wanted], [], set()
    layouts_of = _by_position if all(one is None or one.isdecimal() for one in names) else _by_name
    splits_times = sum(one.setting == "time_column" for one in wanted) > 1
    for mark in (delimiter,) if delimiter else _DELIMITERS:
        for joins_dates in (
            (True, False) if mark in (" ", SPACES) and not splits_times else (False,)
        ):
            splitter = Splitter(mark, joins_dates)
            rows = list(map(splitter.split, lines))
            fits += [
                (_fit(one, rows, wanted), one) for one in layouts_of(lines, rows, wanted, splitter)
            ]
            headings |= {
                one.strip() for row in rows[:20] for one in row if re.search(r"[^\W\d]", one)
            }
    fit, layout = max(fits, key=lambda pair: pair[0], default=(0.0, None))
    if layout is None or not (layout.by_name or fit > 0.5):
        raise missing_column(wanted, headings)
    earlier = [one for _, one in fits if one.splitter == layout.splitter and one.by_name]
    return next((one for one in earlier if _has_rows_above(one, layout, lines)), layout)


def _has_rows_above(layout: Layout, later: Layout, lines: list[str]) -> bool:
    """Whether a header is a real one with samples of its own, though a later one fits better."""
    rows, at = (
        map(layout.splitter.split, lines[layout.first_row : later.first_row]),
        layout.positions[0],
    )
    whole = (row for row in rows if width_of(row) == width_of(layout.header) > at)
    return any(re.search(r"\d", row[at]) for row in whole)
