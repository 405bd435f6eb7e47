"""How figures look. Each is one IEEE column wide, so its text prints at the size set here.

Colours are from the Okabe-Ito and Tol palettes. Markers differ too, so that no two policies differ
by colour alone.
"""

import itertools
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.catalogue import BOUND, CATALOGUE
from aegis_agents.report.figures.selection import shown_policies
from aegis_agents.report.wording.footnotes import marked_name

COLUMN_INCHES = 3.5
SMALL_POINTS = 7
GUIDE = {"color": "#888888", "linewidth": 0.6}
"""A line at 0, or at a deadline."""
RC = {
    "font.size": 8,
    "xtick.labelsize": SMALL_POINTS,
    "ytick.labelsize": SMALL_POINTS,
    "legend.fontsize": SMALL_POINTS,
    "legend.frameon": False,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": SMALL_POINTS,
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "figure.titlesize": SMALL_POINTS,
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "text.usetex": False,
}
OKABE_ITO = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_FOR_AGENTS = ("#EE3377", "#117733", "#AA4499", "#663333", "#33BBEE")
MARKERS = ("o", "s", "^", "D", "v", "X", "*", "P", "<", ">", "p", "d", "h")
_LINES = {"keeps": "-", "ignores": "--", "bound": ":"}
_LEGEND_ROW_INCHES = 0.15
_LONGEST_NAME = 26
_CHARACTERS_IN_A_TITLE = 60


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure


def looks(results: Results) -> dict[str, dict[str, Any]]:
    """Line keywords by policy: solid and filled if it keeps the budget, else broken and hollow.
    The policies that are shown get the markers that are easiest to tell apart."""
    shown, spare_colours = shown_policies(results), itertools.cycle(_FOR_AGENTS)
    policies = [name for name in results.run["policies"] if name in results.policies]
    # If the markers run out, those that come again are hollow.
    policies.sort(
        key=lambda name: (
            name != results.reference,
            name not in shown,
            results.budget(name) != "keeps",
        )
    )
    chosen = {}
    for policy, marker in zip(policies, itertools.cycle(MARKERS)):
        row = CATALOGUE.get(policy) if results.has(policy) else None
        colour = row.colour if row else next(spare_colours)
        chosen[policy] = {
            "color": colour,
            "marker": marker,
            "markersize": {"*": 6, "X": 5, "P": 5, "D": 3.5}.get(marker, 4),
            "markeredgewidth": 0.7,
            "markerfacecolor": colour if results.budget(policy) == "keeps" else "white",
            "linestyle": _LINES[results.budget(policy)],
            "linewidth": 1.0,
            "zorder": 3 if policy == results.reference else 2,
        }
    return chosen


def legend_label(results: Results, policy: str) -> str:
    name = policy if len(policy) <= _LONGEST_NAME else f"...{policy[3 - _LONGEST_NAME :]}"
    if results.budget(policy) == "bound" and policy != BOUND:
        return f"{name} (bound)"
    return marked_name(results, policy, name)


def wrapped(title: str) -> str:
    return textwrap.fill(title[:1].upper() + title[1:], _CHARACTERS_IN_A_TITLE)


def new_figure(results: Results, policies: list[str], height_inches: float, title: str) -> Any:
    """A figure with this much room for axes, above a legend of `policies` if there are any."""
    names = [legend_label(results, policy) for policy in policies]
    columns = 3 if max(map(len, names), default=0) <= 14 else 2
    legend_inches = _LEGEND_ROW_INCHES * -(-len(policies) // columns)
    figure = Figure(figsize=(COLUMN_INCHES, height_inches + legend_inches), layout="constrained")
    if title:
        figure.suptitle(wrapped(title))
    if policies:
        styles = looks(results)
        handles = [Line2D([], [], **styles[policy]) for policy in policies]
        legend_below(figure, handles, names, columns)
    return figure


def legend_below(
    figure: Figure, handles: list[Any], names: list[str], columns: int, **options: Any
) -> None:
    figure.legend(
        handles,
        [name.replace("_", "\u200b_", 1) for name in names],  # A first "_" would hide it.
        loc="outside lower center",
        ncols=columns,
        handlelength=2.4,
        columnspacing=1.0,
        labelspacing=0.3,
        **options,
    )


def settle(figure: Figure) -> None:
    """Lay the figure out once, so that saving it does not do so again."""
    if isinstance(engine := figure.get_layout_engine(), ConstrainedLayoutEngine):
        engine.execute(figure)
        figure.set_layout_engine(None)


def named_rows(
    results: Results, policies: list[str], panels: int, title: str
) -> tuple[Figure, Any]:
    """Axes below each other, with a row for each policy from the top, and the user's in bold."""
    figure = new_figure(results, [], 0.25 + panels * (0.5 + 0.14 * len(policies)), title)
    column = figure.subplots(panels, 1, squeeze=False)[:, 0]
    for axes in column:
        axes.set_yticks(range(len(policies)), [legend_label(results, name) for name in policies])
        axes.set_ylim(len(policies) - 0.4, -0.6)
        for policy, text in zip(policies, axes.get_yticklabels(), strict=True):
            text.set_fontweight("normal" if results.has(policy) else "bold")
    return figure, column


def name_points(axes: Any, results: Results, points: dict[str, tuple[float, float]]) -> None:
    """Write each policy's name at the nearest free place round its point."""
    axes.autoscale_view()
    settle(axes.figure)
    in_points = 72 / axes.figure.dpi
    finite = {name: at for name, at in points.items() if np.isfinite(at).all()}
    places = {name: axes.transData.transform(at) * in_points for name, at in finite.items()}
    taken = [np.array([x - 5, y - 5, x + 5, y + 5]) for x, y in places.values()]
    frame, styles = axes.bbox.extents * in_points, looks(results)
    ways = [np.exp(1j * np.radians(one)) for one in (0, 180, 35, 145, -35, -145, 90, -90, 60, 120)]
    for name, (x, y) in places.items():
        text, options = legend_label(results, name), []
        half = np.array([2.1 * len(text), 4.5])
        for reach, way in itertools.product((6, 14, 24, 38), ways):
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
            size=SMALL_POINTS,
            weight="normal" if results.has(name) else "bold",
            arrowprops=line if reach > 6 else None,
        )
