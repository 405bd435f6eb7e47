"""The figures that span a run's settings."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import LOWER, RETURN
from aegis_agents.benchmark.settings import FACTOR_SUFFIX, field_at
from aegis_agents.catalogue import REFERENCE
from aegis_agents.report.figures.main_setting import HOLLOW, leading_metrics, shown_with
from aegis_agents.report.figures.selection import shown_policies
from aegis_agents.report.figures.style import (
    GUIDE,
    SMALL_POINTS,
    Picture,
    looks,
    new_figure,
    wrapped,
)
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables import suite
from aegis_agents.report.wording.labels import Axis, axes_of, file_word, in_a_sentence, label
from aegis_agents.report.wording.quantities import lower_first

FIXED_REFILL = "aegis-fixed-refill"
_CHOICES = ("reward.", "scheduler.")
"""A sweep of these sections, or of a policy's parameter, trades one aim for another."""
_MAX_ROWS = 12
_USUAL_METRICS = (RETURN, "tir", "apr", "dvbl")


def _band(axes: Any, places: Any, means: Any, spreads: Any, look: dict[str, Any]) -> None:
    axes.plot(places, means, **look)
    axes.fill_between(
        places, means - spreads, means + spreads, color=look["color"], alpha=0.13, lw=0
    )


def _along(
    results: Results,
    sample: Sample,
    axis: Axis,
    policies: list[str],
    metrics: tuple[str, ...],
    base: str | None,
) -> Figure:
    """A block of panels for each row of the axis: the metrics, or their advantage over `base`."""
    styles = looks(results)
    blocks = list(axis.rows.items())[:_MAX_ROWS]
    columns = 2 if len(metrics) > 1 and axis.quantity else 1
    rows = -(-len(metrics) // columns)
    block_inches = 0.5 + rows * (1.15 if len(metrics) > 1 else 1.9) + (0 if axis.quantity else 0.6)
    figure = new_figure(results, policies, block_inches * len(blocks), "")
    parts = figure.subfigures(len(blocks), 1, squeeze=False)[:, 0]
    for part, (title, settings) in zip(parts, blocks, strict=True):
        part.suptitle(wrapped(", ".join(filter(None, (title, base and f"against {base}")))))
        grid = part.subplots(rows, columns, sharex=True, squeeze=False)
        for axes, metric in zip(grid.flat, metrics, strict=True):
            for k, policy in enumerate(policies):
                if base:
                    values = [sample.paired(policy, base, one, metric) for one in settings.values()]
                    means = np.array([sample.advantage(one, metric) for one in values])
                else:
                    values = [sample.mean(policy, one, metric) for one in settings.values()]
                    means = np.array([one.mean for one in values])
                spreads = np.array([one.half_width for one in values])
                if axis.quantity:
                    places = np.array(list(settings)) / axis.quantity.scale
                    _band(axes, places, means, spreads, styles[policy])
                else:  # Side by side, with error bars.
                    places = np.arange(len(means)) + 0.7 * ((k + 0.5) / len(policies) - 0.5)
                    look = styles[policy] | {"linestyle": "none", "markersize": 3}
                    axes.errorbar(places, means, spreads, elinewidth=0.5, **look)
            name = label(metric)
            if base:
                name += " reduction" if results.directions[metric] == LOWER else " gain"
                axes.axhline(0, **GUIDE)
            axes.set_ylabel(textwrap.fill(name, 18 if len(metrics) > 1 else 32))
        for axes in grid[-1]:
            _mark(axes, axis, list(settings), columns)
    return figure


def _mark(axes: Any, axis: Axis, places: list[Any], columns: int) -> None:
    if not (quantity := axis.quantity):
        axes.set_xticks(range(len(places)), [one[-20:] for one in places], rotation=45, ha="right")
        return
    axes.set_xlabel(textwrap.fill(quantity.label, 46 // columns))
    if min(places) > 0 and max(places) / min(places) > 15:
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.xaxis.set_major_formatter("{x:g}")
    # The swept values themselves are the ticks, if their texts have room.
    texts, at = list(map(quantity.number, places)), np.array(places) / quantity.scale
    spaced = axes.xaxis.get_transform().transform(at)
    if np.diff(spaced).min() / np.ptp(spaced) > 0.028 * columns * max(map(len, texts)):
        axes.set_xticks(at, texts)


def _caption(results: Results, axis: Axis, start: str) -> str:
    sentences = [start, HOLLOW, *results.run["notes"]]
    if len(axis.rows) > _MAX_ROWS:
        sentences.append(f"Only the first {_MAX_ROWS} groups are drawn; the tables have all.")
    return " ".join(sentences)


def _by_what(axis: Axis) -> str:
    return f"by {lower_first(axis.quantity.name)}" if axis.quantity else "by setting"


def _suffix(results: Results, axis: Axis) -> str:
    """For a file's name. A column's own name may not be fit for one."""
    number = [one.column for one in axes_of(results)].index(axis.column)
    return f"-{number + 1}" if number else ""


def headline(results: Results, sample: Sample, axis: Axis) -> Picture:
    """The usual figure of a sweep."""
    metric = results.headline
    figure = _along(results, sample, axis, shown_with(results, metric), (metric,), None)
    name = f"{file_word(results, metric)}-by-setting{_suffix(results, axis)}"
    caption = _caption(results, axis, "Means, with 95% intervals.")
    return Picture(name, f"{label(metric)} {_by_what(axis)}", caption, figure)


def scaling(results: Results, sample: Sample, axis: Axis) -> Picture:
    metrics = _USUAL_METRICS if results.run["columns"] else ("tir", "apr", "ar", "dvbl")
    figure = _along(results, sample, axis, shown_with(results, metrics[0]), metrics, None)
    caption, name = (
        _caption(results, axis, "Means, with 95% intervals."),
        f"scaling{_suffix(results, axis)}",
    )
    return Picture(name, f"Service and risk {_by_what(axis)}", caption, figure)


def trade_off(results: Results, sample: Sample, axis: Axis, other: str) -> Picture | None:
    """The return against the metric `other`, along a swept price or parameter of a policy."""
    is_choice = field_at(
        column := axis.column.removesuffix(FACTOR_SUFFIX)
    ) is None or column.startswith(_CHOICES)
    policies = shown_with(results, other)
    if not (axis.quantity and is_choice and policies and other in results.episodes):
        return None
    title, along = next(one for one in axis.rows.items() if results.main_setting in one[1].values())
    styles, figure = looks(results), new_figure(results, policies, 2.7, title)
    axes = figure.subplots()
    for policy in policies:
        across, returns = (
            [sample.mean(policy, one, metric).mean for one in along.values()]
            for metric in (other, RETURN)
        )
        axes.plot(across, returns, **styles[policy])
        is_moved = len(set(zip(across, returns, strict=True))) > 1
        for k in (0, -1) if is_moved else ():
            beside = {
                "textcoords": "offset points",
                "size": SMALL_POINTS,
                "color": styles[policy]["color"],
            }
            axes.annotate(
                axis.quantity.number(list(along)[k]), (across[k], returns[k]), (4, 4), **beside
            )
    axes.set(xlabel=label(other), ylabel=label(RETURN))
    axes.margins(0.1)
    start = (
        f"Means. Each curve follows the {lower_first(axis.quantity.label)}, whose lowest and "
        "highest values stand at its ends."
    )
    if column.startswith("reward."):
        start += " The reward changes along it, so each return is by its own price."
    name = f"trade-off-{other}{_suffix(results, axis)}"
    return Picture(
        name,
        f"Return against {in_a_sentence(other)}, {_by_what(axis)}",
        _caption(results, axis, start),
        figure,
    )


def paired_effects(results: Results, sample: Sample, axis: Axis) -> Picture | None:
    """The paper's figure against fixed refill, with the user's agents; else all against the
    reference."""
    base, metrics = results.reference, leading_metrics(results, _USUAL_METRICS)
    policies = [name for name in shown_with(results, results.headline) if name != base]
    is_papers = results.headline == RETURN and not results.run["columns"]
    if is_papers and base == REFERENCE and results.has(FIXED_REFILL):
        base, metrics = FIXED_REFILL, ("tir", "dvbl", "rr", "nsda")
        policies = [REFERENCE, *(name for name in policies if name in results.agents)]
    if not policies or base is None:
        return None
    figure = _along(results, sample, axis, policies, metrics, base)
    caption = f"Paired by seed, with 95% intervals. Positive values favour the policy over {base}."
    title = f"Paired effects against {base}"
    return Picture(
        f"paired-effects{_suffix(results, axis)}", title, _caption(results, axis, caption), figure
    )


def profile(results: Results, sample: Sample) -> Picture | None:
    shown = [name for name in suite.contestants(results) if name in shown_policies(results)]
    found = {name: suite.scores_of(results, sample, name) for name in shown}
    if not (scores := {name: one for name, one in found.items() if one and name != REFERENCE}):
        return None
    styles, levels = looks(results), np.linspace(-0.5, 1.1, 321)
    figure = new_figure(results, list(scores), 2.4, "")
    axes = figure.subplots()
    for k, (name, one) in enumerate(scores.items()):
        shares = (one.own.reshape(-1, 1) > levels).mean(axis=0)
        axes.plot(
            levels, shares, drawstyle="steps-post", markevery=(11 * k % 60, 60), **styles[name]
        )
        if name in results.agents or len(scores) <= 5:
            drawn = (one.resampled[:400].reshape(400, -1, 1) > levels).mean(axis=1)
            band = np.quantile(drawn, [0.025, 0.975], axis=0)
            axes.fill_between(
                levels, *band, step="post", color=styles[name]["color"], alpha=0.13, lw=0
            )
    axes.set(xlabel="Score: 0 at aegis, 1 at the bound", ylabel="Share of scenarios above it")
    caption = (
        "Higher and further right is better. A band holds 95% of the bootstrap samples of seeds, "
        "for these very runs."
    )
    return Picture("profile", "Performance profile", caption, figure)
