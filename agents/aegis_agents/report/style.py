"""One look for each policy, in every figure. Colours are from the Okabe-Ito and Tol palettes,
and markers differ too, so that no two policies differ by colour alone."""

import itertools
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aegis_agents.benchmark.results import Results
from aegis_agents.catalogue import CATALOGUE

RC = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "text.usetex": False,
}
_FOR_AGENTS = ("#EE3377", "#117733", "#AA4499", "#663333", "#33BBEE")
_AGENT_MARKERS = ("*", "H", "8", "s")
_LINES = {"keeps": "-", "ignores": "--", "bound": ":"}
_LEGEND_ROW_INCHES = 0.2


def looks(results: Results) -> dict[str, dict[str, Any]]:
    """Line keywords by policy: solid and filled if it keeps the budget, else broken and hollow."""
    spare = zip(itertools.cycle(_FOR_AGENTS), itertools.cycle(_AGENT_MARKERS))
    chosen = {}
    for policy in results.policies:
        row = CATALOGUE.get(policy)
        colour, marker = (row.colour, row.marker) if row else next(spare)
        chosen[policy] = {
            "color": colour,
            "marker": marker,
            "markersize": 8 if marker == "*" else 5.5,
            "markerfacecolor": colour if results.budget(policy) == "keeps" else "white",
            "linestyle": _LINES[results.budget(policy)],
            "linewidth": 1.3,
            "zorder": 3 if policy == "aegis" else 2,
        }
    return chosen


def legend_label(results: Results, policy: str) -> str:
    name = policy if len(policy) <= 32 else f"...{policy[-29:]}"
    return name + " (bound)" * (results.budget(policy) == "bound")


def panels(
    results: Results, policies: list[str], rows: int, columns: int, size: tuple[float, float]
) -> tuple[Figure, Any]:
    """A grid of axes, `size` inches in all, above a legend of `policies`."""
    width, height = size
    legend_columns = int(width // 2)
    legend_height = _LEGEND_ROW_INCHES * (1.8 + -(-len(policies) // legend_columns))
    height += legend_height
    figure = Figure(figsize=(width, height))
    margins = (0.7 / width, (legend_height + 0.5) / height, 1 - 0.15 / width, 1 - 0.3 / height)
    figure.subplots_adjust(*margins, wspace=0.36 if columns > 2 else 0.22, hspace=0.48)
    styles = looks(results)
    figure.legend(
        [Line2D([], [], **styles[policy]) for policy in policies],
        [legend_label(results, policy).replace("_", "\u200b_", 1) for policy in policies],
        loc="lower center",
        ncols=legend_columns,
        handlelength=3,
        title="Solid and filled: keeps the risk budget. Broken and hollow: ignores it.",
    )
    return figure, figure.subplots(rows, columns, squeeze=False)
