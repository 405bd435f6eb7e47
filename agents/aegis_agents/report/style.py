"""One look for each policy, in every figure. Colours are from the Okabe-Ito and Tol palettes,
and markers differ too, so that no two policies differ by colour alone."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.catalogue import BOUND, CATALOGUE
from aegis_agents.report.footnotes import marked_name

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


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure


def looks(results: Results) -> dict[str, dict[str, Any]]:
    """Line keywords by policy: solid and filled if it keeps the budget, else broken and hollow."""
    spare = zip(itertools.cycle(_FOR_AGENTS), itertools.cycle(_AGENT_MARKERS))
    chosen = {}
    for policy in results.policies:
        row = CATALOGUE.get(policy) if results.has(policy) else None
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
    if results.budget(policy) == "bound" and policy != BOUND:
        return f"{name} (bound)"
    return marked_name(results, policy, name)


def panels(
    results: Results,
    policies: list[str],
    rows: int,
    columns: int,
    size: tuple[float, float],
    long_ticks: bool = False,
) -> tuple[Figure, Any]:
    """A grid of axes, `size` inches in all, above a legend of `policies` if there are any."""
    width, height = size
    legend_columns = int(width // 2)
    legend_height = (
        _LEGEND_ROW_INCHES * (1.8 + -(-len(policies) // legend_columns)) * bool(policies)
    )
    height, below = height + legend_height, legend_height + 0.5 + 0.5 * long_ticks
    figure = Figure(figsize=(width, height))
    margins = (0.7 / width, below / height, 1 - 0.15 / width, 1 - 0.3 / height)
    figure.subplots_adjust(*margins, wspace=0.36 if columns > 2 else 0.22, hspace=0.48)
    styles = looks(results)
    if policies:
        figure.legend(
            [Line2D([], [], **styles[policy]) for policy in policies],
            [legend_label(results, policy).replace("_", "\u200b_", 1) for policy in policies],
            loc="lower center",
            ncols=legend_columns,
            handlelength=3,
            title="Solid and filled: keeps the risk budget. Broken and hollow: ignores it.",
        )
    return figure, figure.subplots(rows, columns, squeeze=False)


def named_rows(results: Results, policies: list[str], columns: int) -> tuple[Figure, Any]:
    """Axes side by side, with a row for each policy from the top, and the user's in bold."""
    width, height = 8 + (columns - 1), 1.0 + 0.26 * len(policies)
    names = [legend_label(results, policy) for policy in policies]
    figure, left = Figure(figsize=(width, height)), 0.4 + 0.08 * max(map(len, names))
    figure.subplots_adjust(left / width, 0.55 / height, 0.97, 1 - 0.3 / height, wspace=0.12)
    row = figure.subplots(1, columns, sharey=True, squeeze=False)[0]
    row[0].set_yticks(range(len(policies)), names)
    row[0].set_ylim(len(policies) - 0.5, -0.5)
    for policy, text in zip(policies, row[0].get_yticklabels(), strict=True):
        text.set_fontweight("normal" if results.has(policy) else "bold")
    return figure, row


def name_points(axes: Any, results: Results, points: dict[str, tuple[float, float]]) -> None:
    """Write each policy's name at the nearest free place round its point."""
    axes.autoscale_view()
    in_points = 72 / axes.figure.dpi
    finite = {name: at for name, at in points.items() if np.isfinite(at).all()}
    places = {name: axes.transData.transform(at) * in_points for name, at in finite.items()}
    taken = [np.array([x - 5, y - 5, x + 5, y + 5]) for x, y in places.values()]
    frame, styles = axes.bbox.extents * in_points, looks(results)
    ways = [np.exp(1j * np.radians(one)) for one in (0, 180, 35, 145, -35, -145, 90, -90, 60, 120)]
    for name, (x, y) in places.items():
        text, options = legend_label(results, name), []
        half = np.array([2.4 * len(text), 5])
        for reach, way in itertools.product((7, 16, 28, 44), ways):
            offset = reach * np.array([way.real, way.imag]) + half * np.sign(
                np.round([way.real, way.imag], 1)
            )
            box = np.concatenate([offset - half, offset + half]) + (x, y, x, y)  # noqa: RUF005
            clashes = sum(all(box[:2] < one[2:]) and all(one[:2] < box[2:]) for one in taken)
            outside = any(box[:2] < frame[:2]) or any(box[2:] > frame[2:])
            options.append((clashes + 2 * outside, reach, tuple(offset), box))
            if not options[-1][0]:
                break
        _, reach, offset, box = min(options, key=lambda one: one[:2])
        taken.append(box)
        line = {"arrowstyle": "-", "linewidth": 0.5, "color": styles[name]["color"], "shrinkA": 0}
        axes.annotate(
            text,
            finite[name],
            offset,
            textcoords="offset points",
            ha="center",
            va="center",
            size=8,
            weight="normal" if results.has(name) else "bold",
            arrowprops=line if reach > 7 else None,
        )
