"""A table, and its forms as CSV, Markdown and LaTeX."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from aegis_agents.report.statistics import Estimate
from aegis_agents.support.escaping import csv_text, latex_text, markdown_text

UNDEFINED = "n/a"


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

    def _rows(self, escape: Callable[[str], str]) -> list[list[str]]:
        rows = [self.shown.columns, *self.shown.itertuples(index=False)]
        return [[escape(str(cell)) for cell in row] for row in rows]

    def _alignment(self) -> str:
        return "l" * self.text_columns + "r" * (self.shown.shape[1] - self.text_columns)

    def csv(self) -> str:
        safe = self.data.map(lambda cell: csv_text(cell) if isinstance(cell, str) else cell)
        return safe.rename(columns=csv_text).to_csv(index=False, lineterminator="\n")

    def markdown(self) -> str:
        header, *rows = self._rows(markdown_text)
        rule = ["---" if side == "l" else "--:" for side in self._alignment()]
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        return "\n".join([*lines, "", markdown_text(self.caption), ""])

    def latex(self) -> str:
        """A `tabular` for the booktabs package, with the caption as a comment."""
        header, *rows = (" & ".join(row) + r" \\" for row in self._rows(latex_text))
        comment = " ".join(f"% {self.title}. {self.caption}".split())
        start = [comment, rf"\begin{{tabular}}{{{self._alignment()}}}", r"\toprule", header]
        return "\n".join([*start, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])
