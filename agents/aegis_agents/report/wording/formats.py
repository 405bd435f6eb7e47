"""A table, and its forms as CSV and Markdown."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from aegis_agents.report.statistics import Estimate
from aegis_agents.support.escaping import csv_text, markdown_text

UNDEFINED = "n/a"
GROUP_NAMES = {
    "keeps": "Keep the budget",
    "keeps, alone": "Decide alone",
    "ignores": "Ignore the budget",
    "ignores, alone": "Alone, no budget",
    "bound": "Bound",
}
"""For each entry of a table's column Budget, the heading of the rows that have it."""


def number(value: float, spec: str) -> str:
    if math.isinf(value):
        return format(value, "+" if "+" in spec else "")
    return UNDEFINED if math.isnan(value) else format(value, spec)


def interval(value: Estimate, digits: int, sign: str = "") -> str:
    """Mean ± half-width. An asterisk says that seeds were left out."""
    if not value.seeds or math.isnan(value.mean):
        return UNDEFINED
    spread = "" if math.isnan(value.half_width) else f" ± {value.half_width:.{digits}f}"
    asterisk = "*" if value.left_out else ""
    return f"{value.mean:{sign}.{digits}f}{spread}{asterisk}"


def percent(value: Estimate) -> str:
    """A signed share, with its interval."""
    if not value.seeds:
        return UNDEFINED
    spread = "" if math.isnan(value.half_width) else f" ± {value.half_width:.1%}"
    return f"{value.mean:+.1%}{spread}"


class Row(NamedTuple):
    name: str
    group: str
    """Its entry in the column Budget. It is empty if the table has no such column."""
    values: list[str]


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    caption: str
    shown: pd.DataFrame
    """Cells as readers see them."""
    data: pd.DataFrame
    """The same at full precision, for the CSV file."""
    text_columns: int = 1
    """How many columns at the left hold words."""
    is_main: bool = False
    """Whether it ranks the policies. In LaTeX, it must then fit one column of a paper."""

    @property
    def has_groups(self) -> bool:
        return self.text_columns > 1 and self.shown.columns[1] == "Budget"

    def _row(self, cells: list[str]) -> Row:
        words = cells[: self.text_columns]
        group = words.pop(1) if self.has_groups else ""
        return Row(", ".join(words), group, cells[self.text_columns :])

    def rows(self) -> list[Row]:
        """A row's name joins its columns of words, as in "aegis, during stress"."""
        return [self._row(list(cells)) for cells in self.shown.itertuples(index=False)]

    @property
    def heading_of_names(self) -> str:
        return self._row(list(self.shown.columns)).name.capitalize()

    @property
    def headings_of_values(self) -> list[str]:
        return self._row(list(self.shown.columns)).values

    def csv(self) -> str:
        safe = self.data.map(lambda cell: csv_text(cell) if isinstance(cell, str) else cell)
        return safe.rename(columns=csv_text).to_csv(index=False, lineterminator="\n")

    def markdown(self) -> str:
        header = map(markdown_text, self.shown.columns)
        rule = ["---"] * self.text_columns + ["--:"] * len(self.headings_of_values)
        rows = [map(markdown_text, cells) for cells in self.shown.itertuples(index=False)]
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        return "\n".join([*lines, "", markdown_text(self.caption), ""])
