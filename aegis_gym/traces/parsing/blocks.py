"""A table's rows and columns in bulk, with as few Python objects as may be."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from aegis_gym.support.compiling import Array
from aegis_gym.traces.parsing.numbers import texts, tidy

Row = list[str]
_FIRST_BYTES = np.array([256**size - 1 for size in range(9)], np.uint64)


def _bytes_of(text: str) -> Array:
    return np.frombuffer(text.encode(errors="surrogatepass"), np.uint8)


def _text_of(data: Array) -> str:
    return data.tobytes().decode(errors="surrogatepass")


class ByteRows(Sequence[Row]):
    """Rows of one width, kept as bytes: an object for each cell would cost far more."""

    def __init__(self, data: Array, marks: Array, delimiter: str, width: int) -> None:
        """`marks` are the places of the delimiters and line ends, of which `data` has one first."""
        self._data, self._marks, self._delimiter, self._width = data, marks, delimiter, width

    def __len__(self) -> int:
        return (self._marks.size - 1) // self._width

    def __iter__(self) -> Iterator[Row]:
        return iter(self[:])

    def __getitem__(self, at: Any) -> Any:
        rows = range(len(self))[at]
        ends = self._marks[:: self._width]
        if isinstance(rows, int):
            return _text_of(self._data[ends[rows] + 1 : ends[rows + 1]]).split(self._delimiter)
        lines = _text_of(self._data[1 : ends[max(rows, default=0) + 1]]).split("\n")
        return [lines[k].split(self._delimiter) for k in rows]

    def joined(self, at: int) -> str:
        sizes, wanted = np.diff(self._marks), np.zeros(self._marks.size - 1, bool)
        wanted[at :: self._width] = True
        data = self._data[1:][wanted.repeat(sizes)]
        data[sizes[at :: self._width].cumsum() - 1] = 0
        return _text_of(data[:-1])


def byte_rows_of(piece: str, delimiter: str, width: int, numeric: Iterable[int]) -> ByteRows | None:
    """None unless each line has `width` fields, with no quotes or padding, and those at the
    positions `numeric` start as numbers do."""
    if '"' in piece or "\r" in piece or not delimiter.isascii():
        return None
    data = _bytes_of(f"\n{piece}\n")
    marks = np.flatnonzero((data == ord(delimiter)) | (data == ord("\n")))
    if (marks.size - 1) % width:
        return None
    begins_line = (data[marks[:-1]] == ord("\n")).reshape(-1, width)
    firsts = data[marks[:-1] + 1].reshape(-1, width)
    if not (begins_line == (np.arange(width) == 0)).all() or (firsts == ord(" ")).any():
        return None
    if not np.isin(firsts[:, list(numeric)], list(b"0123456789-+.")).all():
        return None
    return ByteRows(data, marks, delimiter, width)


@dataclass(frozen=True)
class Block:
    rows: Sequence[Row]
    """Each has a cell at every wanted position."""
    lines: Array
    """Their numbers."""

    def joined(self, at: int) -> str:
        """A column's cells with NUL between them."""
        if isinstance(self.rows, ByteRows):
            return self.rows.joined(at)
        return "\0".join(map(itemgetter(at), self.rows))

    def column(self, at: int) -> list[str]:
        return self.joined(at).split("\0") if self.rows else []

    def only(self, keep: Array) -> "Block":
        if keep.all():
            return self
        return Block(list(itertools.compress(self.rows, keep)), self.lines[keep])


def _as_words(piece: str) -> Array | None:
    """Each cell's bytes as one integer, if none has more than eight."""
    data = _bytes_of(piece + "\0" * 8)
    ends = np.flatnonzero(data[:-7] == 0)
    sizes = np.diff(ends, prepend=-1) - 1
    if sizes.max() > 8:
        return None
    overlapping: Array = np.ndarray(data.size - 7, "<u8", data, strides=(1,))
    return overlapping[ends - sizes] & _FIRST_BYTES[sizes]


@dataclass(frozen=True)
class Column:
    pieces: list[str]
    """The cells of each block, joined by NUL."""
    lines: pd.Index

    def cells(self) -> pd.Series:
        """As tidy text, indexed by line number. Equal cells share one object, as a rule."""
        whole, seen, start = np.empty(self.lines.size, object), dict[str, str](), 0
        for piece in self.pieces:
            cells, seen = tidy(piece.split("\0")), seen if len(seen) < 100_000 else {}
            whole[start : start + len(cells)] = list(map(seen.setdefault, cells, cells))
            start += len(cells)
        return texts(whole, self.lines)

    def coded(self) -> pd.Series:
        """The same, but as categories if all are short, as measurements mostly are."""
        words, start = np.empty(self.lines.size, "<u8"), 0
        for piece in self.pieces:
            if (some := _as_words(piece)) is None:
                return self.cells()
            words[start : start + some.size], start = some, start + some.size
        codes, distinct = pd.factorize(words, size_hint=10_000)
        spelled = b"\0".join(distinct.view("S8").tolist()).decode(errors="surrogatepass")
        merged, spellings = pd.factorize(texts(tidy(spelled.split("\0"))))
        cells = pd.Categorical.from_codes(merged.astype(np.int32)[codes], spellings)
        return pd.Series(cells, self.lines, copy=False)
