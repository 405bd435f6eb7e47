"""The figures that span a run's settings."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.catalogue import REFERENCE
from aegis_agents.report import suite
from aegis_agents.report.labels import Axis, axis_of, label
from aegis_agents.report.statistics import LOWER_IS_BETTER, Sample, advantage
from aegis_agents.report.style import Picture, looks, panels
from aegis_agents.report.tables import with_metrics

FIXED_REFILL = "aegis-fixed-refill"
_MAX_ROWS = 12


def _band(axes: Any, places: Any, means: Any, spreads: Any, look: dict[str, Any]) -> None:
    axes.plot(places, means, **look)
    axes.fill_between(
        places, means - spreads, means + spreads, color=look["color"], alpha=0.13, lw=0
    )


def _along(
    results: Results,
    sample: Sample,
    policies: list[str],
    metrics: tuple[str, ...],
    base: str | None,
) -> Figure:
    """A row of panels for each row of the axis: the metrics, or their advantage over `base`."""
    axis, styles = axis_of(results), looks(results)
    rows = list(axis.rows.items())[:_MAX_ROWS]
    height = 0.2 + 2.6 * len(rows) + 0.9 * (not axis.numeric)
    figure, grid = panels(
        results, policies, len(rows), len(metrics), (11, height), not axis.numeric
    )
    for row, (title, settings) in zip(grid, rows, strict=True):
        row[0].set_title(title + f"{', ' * bool(title)}against {base}" * bool(base), loc="left")
        for axes, metric in zip(row, metrics, strict=True):
            for k, policy in enumerate(policies):
                values = [
                    sample.paired(policy, base, one, metric)
                    if base
                    else sample.mean(policy, one, metric)
                    for one in settings.values()
                ]
                means = np.array([advantage(one, metric) if base else one.mean for one in values])
                spreads = np.array([one.half_width for one in values])
                if axis.numeric:
                    _band(axes, list(settings), means, spreads, styles[policy])
                else:  # Side by side, with error bars.
                    places = np.arange(len(means)) + 0.6 * ((k + 0.5) / len(policies) - 0.5)
                    look = styles[policy] | {"linestyle": "none", "markersize": 3.5}
                    axes.errorbar(places, means, spreads, elinewidth=0.5, **look)
            change = " reduction" if metric in LOWER_IS_BETTER else " gain"
            axes.set_ylabel(label(metric) + change * bool(base))
            _mark(axes, axis, list(settings))
            if base:
                axes.axhline(0, color="#888888", linewidth=0.8)
    return figure


def _mark(axes: Any, axis: Axis, places: list[Any]) -> None:
    axes.set_xlabel(axis.label)
    if not axis.numeric:
        axes.set_xticks(
            range(len(places)), [one[-20:] for one in places], rotation=60, ha="right", size=7
        )
        return
    if min(places) > 0 and max(places) / min(places) > 15:
        axes.set_xscale("log")
        axes.minorticks_off()
    if len(places) <= 6:
        axes.set_xticks(
            places, [f"{one:.3g}".replace("e+0", "e").replace("e+", "e") for one in places]
        )


def _left_out(results: Results) -> str:
    many = len(axis_of(results).rows) > _MAX_ROWS
    return f" Only the first {_MAX_ROWS} rows are drawn; the tables have all." * many


def scaling(results: Results, sample: Sample) -> Picture:
    metrics = (
        ("return", "tir", "apr", "dvbl") if results.run["columns"] else ("tir", "apr", "ar", "dvbl")
    )
    policies = results.policies if "return" in metrics else with_metrics(results)
    title = (
        f"Service and risk by {axis_of(results).label.replace('Users', 'population') or 'setting'}"
    )
    caption = "Means, with 95% intervals." + _left_out(results)
    return Picture("scaling", title, caption, _along(results, sample, policies, metrics, None))


def paired_effects(results: Results, sample: Sample) -> Picture | None:
    """The paper's figure against fixed refill, with the user's agents; else all against the
    reference."""
    base, metrics = results.reference, ("return", "tir", "apr", "dvbl")
    policies = [name for name in results.policies if name != base]
    if base == REFERENCE and results.has(FIXED_REFILL) and not results.run["columns"]:
        base, policies, metrics = (
            FIXED_REFILL,
            [REFERENCE, *results.agents],
            ("tir", "dvbl", "rr", "nsda"),
        )
    if not policies or base is None:
        return None
    figure = _along(results, sample, policies, metrics, base)
    caption = f"Paired by seed, with 95% intervals. Positive values favour the policy over {base}."
    return Picture(
        "paired-effects", f"Paired effects against {base}", caption + _left_out(results), figure
    )


def profile(results: Results, sample: Sample) -> Picture | None:
    found = {name: suite.scores_of(results, sample, name) for name in suite.contestants(results)}
    if not (scores := {name: one for name, one in found.items() if one and name != REFERENCE}):
        return None
    styles, levels = looks(results), np.linspace(-0.5, 1.1, 321)
    figure, ((axes,),) = panels(results, list(scores), 1, 1, (8, 3.8))
    for k, (name, one) in enumerate(scores.items()):
        shares = (one.own.reshape(-1, 1) > levels).mean(axis=0)
        axes.plot(
            levels, shares, drawstyle="steps-post", markevery=(5 * k % 60, 60), **styles[name]
        )
        if name in results.agents or len(scores) <= 5:
            drawn = (one.resampled[:400].reshape(400, -1, 1) > levels).mean(axis=1)
            band = np.quantile(drawn, [0.025, 0.975], axis=0)
            axes.fill_between(
                levels, *band, step="post", color=styles[name]["color"], alpha=0.13, lw=0
            )
    axes.set(
        xlabel="Score: 0 at aegis, 1 at the bound", ylabel="Share of scenarios and runs above it"
    )
    caption = (
        "Higher and further right is better. A band holds 95% of the bootstrap samples of seeds, "
        "for these very runs."
    )
    return Picture("profile", "Performance profile", caption, figure)
