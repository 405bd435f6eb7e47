"""A table's rows and columns in bulk, with as few Python objects as may be."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from aegis_gym.support.compiling import Array
from aegis_gym.traces.numbers import texts, tidy

Row = list[str]


class Grid(Sequence[Row]):
    """Rows of one width, kept as one list of cells: a list for each row would cost far more."""

    def __init__(self, cells: list[str], width: int) -> None:
        self.cells, self.width = cells, width

    def __len__(self) -> int:
        return len(self.cells) // self.width

    def __getitem__(self, at: Any) -> Any:
        starts = range(0, len(self.cells), self.width)[at]
        if isinstance(at, slice):
            return [self.cells[start : start + self.width] for start in starts]
        return self.cells[starts : starts + self.width]


def grid_of(piece: str, delimiter: str, width: int, numeric: Iterable[int]) -> Grid | None:
    """None unless each line has `width` fields, with no quotes or padding, and those at the
    positions `numeric` start as numbers do."""
    if '"' in piece or "\r" in piece or not delimiter.isascii():
        return None
    data = np.frombuffer(f"\n{piece}\n".encode(errors="replace"), np.uint8)
    marks = np.flatnonzero((data == ord(delimiter)) | (data == ord("\n")))[:-1]
    if marks.size % width:
        return None
    begins_line = (data[marks] == ord("\n")).reshape(-1, width)
    firsts = data[marks + 1].reshape(-1, width)
    if not (begins_line == (np.arange(width) == 0)).all() or (firsts == ord(" ")).any():
        return None
    if not np.isin(firsts[:, list(numeric)], list(b"0123456789-+.")).all():
        return None
    return Grid(piece.replace("\n", delimiter).split(delimiter), width)


@dataclass(frozen=True)
class Block:
    rows: Sequence[Row]
    """Each has a cell at every wanted position."""
    lines: Array
    """Their numbers."""

    def column(self, at: int) -> list[str]:
        if isinstance(self.rows, Grid):
            return self.rows.cells[at :: self.rows.width]
        return list(map(itemgetter(at), self.rows))

    def only(self, keep: Array) -> "Block":
        if keep.all():
            return self
        return Block(list(itertools.compress(self.rows, keep)), self.lines[keep])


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
