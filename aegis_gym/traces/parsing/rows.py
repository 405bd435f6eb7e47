"""Go through a table's lines. Each is a row of samples, or is noted, or the file is refused."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np

from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.blocks import Block, ByteRows, Row, byte_rows_of
from aegis_gym.traces.parsing.coordinates import is_coordinate
from aegis_gym.traces.parsing.layout import Layout, key_of, width_of
from aegis_gym.traces.parsing.numbers import is_value, tidy

_BLOCK_CHARACTERS = 1_000_000
_LAST_ROWS = 12
_SUMMARY = re.compile(
    r"\W*(average|avg|mean|median|min(imum)?|max(imum)?|sum|summary|(grand |sub)?total|count"
    r"|std|stdev|stddev|last|overall|p\d\d|\d\dth( percentile)?)\W*",
    re.IGNORECASE,
)
_FAILURE = re.compile(r"\W*(err(or)?|fail(ed|ure)?|time[ d_]*out|invalid)\b.*", re.IGNORECASE)
_INTERVAL = re.compile(r"(?<![\w.:/-])(\d+\.\d+)-[\s,]*(\d+\.\d+)(?=[\s,;|]+sec\b)")
"""As iperf writes it, in seconds."""
_NUMERIC_START = np.array(list("0123456789-+.\u2212"))


def _pieces(text: str, start: int) -> Iterator[str]:
    """Whole lines in bulk. No piece ends inside quotes, unless they stay open for long."""
    end = len(text) - text.endswith("\n")
    while start < end:
        stop = text.find("\n", start + _BLOCK_CHARACTERS, end) % (end + 1)
        if (
            text.count('"', start, stop) % 2
            and (closing := text.find('"', stop, stop + 10_000)) > 0
        ):
            stop = text.find("\n", closing, end) % (end + 1)
        yield text[start:stop]
        start = stop + 1


def _starts_as_number(rows: list[Row], at: int) -> Array:
    return np.isin(np.array(list(map(itemgetter(at), rows)), "U1"), _NUMERIC_START)


def _words(row: Row) -> list[str]:
    return [cell for cell in row if re.search(r"[^\W\d]", cell) and not is_value(cell)]


def _form(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _is_failed_sample(row: Row, around: tuple[Row, Row], at: int) -> bool:
    """Whether it is a row of samples with a word, such as ERROR, for its measurement at `at`."""
    before, after = around
    if not width_of(before) or at >= len(row):
        return False
    others = [pair for k, pair in enumerate(zip(row, after, strict=False)) if k != at]
    signs = [
        bool(_FAILURE.fullmatch(row[at])),
        any(re.search(r"\d:\d\d", own) and _form(own) == _form(below) for own, below in others),
        # A header would have words above the other numbers too.
        not any(re.search(r"\d", below) and not re.search(r"\d", own) for own, below in others),
    ]
    return sum(signs) >= 2


def _interval_s(line: str) -> float:
    return float(found[2]) - float(found[1]) if (found := _INTERVAL.search(line)) else 0.0


class Rows:
    """Rows that plainly are samples pass in bulk. Every other line is looked at on its own."""

    def __init__(
        self,
        layout: Layout,
        head: list[str],
        named: Sequence[int],
        has_names: bool,
        has_coordinates: bool,
        notes: Notes,
    ) -> None:
        """`named` are the positions whose headings tell a header. With `has_names`, the first
        column may hold names, so a word there is no sign of a summary. With `has_coordinates`, the
        samples may be angles or points."""
        self._has_coordinates = has_coordinates
        self._layout, self._has_names, self._notes = layout, has_names, notes
        self._headings = {at: key_of(layout.heading(at)) for at in named if layout.heading(at)}
        self._titles = {line.strip() for line in head[: layout.first_row]}
        self._most = max(layout.width, width_of(layout.header) * layout.by_name)
        self._least = max(layout.width, *(at + 1 for at in layout.positions))
        firsts = [row[0] for row in map(layout.splitter.split, head[layout.first_row :]) if row]
        self._first_has_digits = np.mean([bool(re.search(r"\d", one)) for one in firsts] or 0) > 0.6
        counts = Counter(
            cell for line in head[layout.first_row :] for cell in layout.splitter.split(line)
        )
        self._usual_cells = {cell for cell, count in counts.items() if count > 2}
        lengths_s = [one for one in map(_interval_s, head[layout.first_row :]) if one > 0]
        self._usual_interval_s = float(np.median(lengths_s or 0))
        self._elsewhere = False
        """Whether the lines now belong to another table."""
        self._begun = False

    def _split(self, lines: list[str], first: int) -> tuple[list[Row], Array]:
        """The rows, and the place of each one's first line."""
        splitter = self._layout.splitter
        try:
            rows = list(splitter.reader(lines))
            if len(rows) == len(lines):
                return rows, np.arange(len(rows))
            reader, places = splitter.reader(lines), [0]
            places += [reader.line_num for _row in reader]  # type: ignore[attr-defined]
        except csv.Error as error:
            raise ValueError(
                f"cannot be split into fields; is a quote left open? ({error})"
            ) from None
        for start, stop in itertools.pairwise(places):
            inside = (splitter.split(line.replace('"', "")) for line in lines[start + 1 : stop])
            if any(len(row) >= self._layout.width for row in inside):
                raise ValueError(
                    f"line {first + start}: a quote is left open, and takes in later rows"
                )
            self._notes.add("joined {} line(s) inside quotes", stop - start - 1, first + start)
        return rows, np.array(places[:-1])

    def _is_header(self, row: Row, line: str, number: int) -> bool:
        if not self._headings or not _words(row):
            return False
        readings = [list(map(key_of, cells)) for cells in self._layout.splitter.headers(line)]
        for keys in readings:
            if all(keys[at : at + 1] == [key] for at, key in self._headings.items()):
                return True
        if next(iter(self._headings.values())) in readings[0] and len(_words(row)) > 1:
            raise ValueError(
                f"line {number} is a header with the columns in another order; split the file"
            )
        return False

    def _starts_another_table(self, row: Row, around: tuple[Row, Row]) -> bool:
        """A line of different words, with as many fields as the line of numbers below it, and
        unlike the lines around it."""
        if self._has_coordinates and any(map(is_coordinate, tidy(row))):
            return False
        words, after = _words(row), around[1]
        plain = len(set(words)) == len(words) >= max(2, width_of(row) - 2)
        has_numbers = any(cell.strip() and is_value(cell) for cell in row)
        below = width_of(after) == width_of(row) and len(_words(after)) < len(words)
        like_a_header = self._begun and plain and not has_numbers and below
        return like_a_header and not _is_failed_sample(row, around, self._layout.positions[0])

    def _is_summary(self, row: Row, near_the_end: bool) -> bool:
        if _SUMMARY.fullmatch(row[0]) and (near_the_end or self._first_has_digits or ":" in row[0]):
            return True
        if near_the_end and any(map(_SUMMARY.fullmatch, set(row) - self._usual_cells)):
            return True
        unnumbered = self._first_has_digits and not re.search(r"\d", row[0])
        if self._layout.positions[0] == 0 or not unnumbered:
            return False
        is_odd = bool(_words(row[:1])) or (near_the_end and not row[0].strip())
        return any(map(_SUMMARY.fullmatch, row)) or (is_odd and not self._has_names)

    def _is_total(self, line: str) -> bool:
        """Whether it covers a whole run, among lines that each cover a short interval."""
        return _interval_s(line) > 1.9 * self._usual_interval_s > 0

    def _reason(self, row: Row, line: str, number: int, around: tuple[Row, Row], left: int) -> str:
        """Why the line is no sample, if it is none. `left` counts the file's lines after it."""
        layout, width = self._layout, width_of(row)
        if not width and line != '""':
            return "skipped {} empty line(s)"
        if self._is_total(line):
            return "skipped {} summary row(s)"
        if self._usual_interval_s and not _INTERVAL.search(line):
            return "skipped {} line(s) of text"
        if self._is_header(row, line, number):
            self._elsewhere = False
            return "skipped {} repeated header(s)"
        if re.match(r"\s*#(\s|$)", line) or (line.strip() in self._titles and _words(row)):
            return "skipped {} comment or title line(s)"
        if not self._elsewhere and self._starts_another_table(row, around):
            if width_of(around[0]):
                raise ValueError(f"line {number} starts a table of other columns; split the file")
            self._elsewhere = True
        if self._elsewhere:
            return "skipped {} line(s) of other tables"
        if self._is_summary(row, left < _LAST_ROWS):
            return "skipped {} summary row(s)"
        if width > self._most:
            if layout.splitter.spaced and any(map(_FAILURE.fullmatch, row[: self._most])):
                return "skipped {} line(s) with an error message"
            if width - len(_words(row)) < 2 and len(_words(row)) > 2:
                return "skipped {} line(s) of text"
            raise ValueError(
                f"line {number} has more than the {self._most} field(s) of the table, so its "
                "columns cannot be told apart; quote fields that hold the delimiter, or set "
                "delimiter"
            )
        if len(row) < self._least:
            if left < 0:
                return "dropped {} last line, which is cut short"
            if layout.splitter.spaced:  # Spaces do not show which field is absent.
                row[layout.positions[0] : layout.positions[0] + 1] = [""]
            self._notes.add("found {} row(s) with too few fields", 1, number)
            row += [""] * (self._least - len(row))
        return ""

    def _look_like_samples(self, rows: list[Row], at: int) -> Array:
        passed = _starts_as_number(rows, at)
        if self._has_coordinates and at == self._layout.positions[0] and not passed.all():
            # The first column is checked too, so a row with no place, as SUMO's CSV has, can pass.
            may_be_empty = at > 0 and self._first_has_digits
            cells = tidy([row[at] for row in itertools.compress(rows, ~passed)])
            passed[~passed] = [is_coordinate(cell) if cell else may_be_empty for cell in cells]
        return passed

    def _plain(self, rows: list[Row]) -> Array:
        """Which rows need no closer look."""
        sizes = np.fromiter(map(len, rows), np.int64, len(rows))
        plain = sizes >= self._least
        for k in np.flatnonzero(sizes > self._most).tolist():
            plain[k] = not "".join(rows[k][self._most :]).strip()
        whole = rows if plain.all() else list(itertools.compress(rows, plain))
        columns = (
            {self._layout.positions[0], 0} if self._first_has_digits else self._layout.positions[:1]
        )
        passed = np.all([self._look_like_samples(whole, at) for at in columns], axis=0)
        if not self._first_has_digits:
            passed &= np.array([row[0][:1] != "#" and row[0][-1:] != ":" for row in whole], bool)
        plain[plain] = passed
        return plain

    def _byte_rows(self, piece: str) -> ByteRows | None:
        """The piece's rows, if a glance shows that `_plain` would pass them all."""
        splitter, usable = (
            self._layout.splitter,
            self._first_has_digits and not (self._elsewhere or self._usual_interval_s),
        )
        width = piece.partition("\n")[0].count(splitter.delimiter) + 1
        if usable and not splitter.spaced and self._least <= width <= self._most:
            return byte_rows_of(piece, splitter.delimiter, width, (0, self._layout.positions[0]))
        return None

    def blocks(self, text: str, start: int, number: int) -> Iterator[Block]:
        """The samples from the character `start` on, where the line `number` begins."""
        last = number + text.count("\n", start) - text.endswith("\n")
        unended, before = not text.endswith("\n"), ["x"]
        for piece in _pieces(text, start):
            if (byte_rows := self._byte_rows(piece)) and number + len(
                byte_rows
            ) <= last - _LAST_ROWS:
                yield Block(byte_rows, number + np.arange(len(byte_rows)))
                number, before, self._begun = number + len(byte_rows), byte_rows[-1], True
                continue
            lines = piece.split("\n")
            rows, places = self._split(lines, number)
            keep = self._plain(rows) & (number + places <= last - _LAST_ROWS)
            if self._usual_interval_s:
                keep &= [not self._is_total(lines[at]) for at in places]
            odd, after_odd = np.flatnonzero(~keep).tolist(), 0
            for k in [*odd, len(rows)]:
                if self._elsewhere and k > after_odd:
                    keep[after_odd:k], line = False, number + places[after_odd]
                    self._notes.add("skipped {} line(s) of other tables", k - after_odd, line)
                self._begun, after_odd = self._begun or k > after_odd, k + 1
                if k == len(rows):
                    break
                line, at = lines[places[k]], int(number + places[k])
                around = rows[k - 1] if k else before, next(iter(rows[k + 1 : k + 2]), [])
                left = last - at - (unended and at == last and self._begun)
                if reason := self._reason(rows[k], line, at, around, left):
                    self._notes.add(reason, 1, at, line.strip())
                keep[k], self._begun = not reason, self._begun or not reason
            yield Block(list(itertools.compress(rows, keep)), number + places[keep])
            number, before = number + len(lines), rows[-1]
