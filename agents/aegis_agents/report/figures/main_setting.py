"""The figures of the main setting."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import RETURN
from aegis_agents.benchmark.running import places
from aegis_agents.benchmark.running.episode import setting_of
from aegis_agents.benchmark.running.recorder import LATENESS, Record
from aegis_agents.catalogue import BOUND
from aegis_agents.learned.storage.curve import draw_runs
from aegis_agents.report.figures.selection import MOST_IN_A_FIGURE, shown_policies
from aegis_agents.report.figures.style import (
    GUIDE,
    SMALL_POINTS,
    Picture,
    legend_label,
    looks,
    name_points,
    named_rows,
    new_figure,
)
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.across import decision_ms
from aegis_agents.report.tables.one_setting import having
from aegis_agents.report.wording.labels import file_word, label, setting_name

HOLLOW = "Hollow marks and broken lines are bounds, or ignore the budget."
_SMOOTHING_SLOTS = 3


def shown_with(results: Results, metric: str) -> list[str]:
    shown = shown_policies(results)
    return [name for name in having(results, metric) if name in shown]


def leading_metrics(results: Results, usual: tuple[str, ...]) -> tuple[str, ...]:
    """As many as `usual`, with the headline first."""
    return tuple(dict.fromkeys((results.headline, *usual)))[: len(usual)]


def _plain_ticks(axes: Any) -> None:
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def differences(results: Results, sample: Sample) -> Picture | None:
    setting, reference, styles = results.main_setting, results.reference, looks(results)
    others = [name for name in shown_with(results, results.headline) if name != reference]
    if not reference or not others:
        return None
    others.sort(key=lambda name: (results.budget(name) != "keeps", results.rank_key(name)))
    title = f"Minus {legend_label(results, reference)}; {setting_name(results, setting)}"
    metrics = leading_metrics(results, (RETURN, "tir", "apr"))
    figure, column = named_rows(results, others, len(metrics), title)
    for axes, metric in zip(column, metrics, strict=True):
        for k, policy in enumerate(others):
            value = sample.paired(policy, reference, setting, metric)
            look = styles[policy] | {"linestyle": "none"}
            axes.errorbar(value.mean, k, xerr=value.half_width, capsize=2, **look)
        axes.axvline(0, **GUIDE)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
        axes.set_xlabel(f"{label(metric)}: {results.directions[metric]} is better", wrap=True)
    caption = f"Paired by seed, with 95% intervals. {HOLLOW}"
    return Picture("differences", f"Paired differences from {reference}", caption, figure)


def trade_offs(results: Results) -> list[tuple[str, str]]:
    """Pairs of metrics to draw against each other, the upright one first."""
    pairs = [(RETURN, "apr"), ("tir", "apr")]
    if results.headline in (RETURN, "tir", "apr"):
        return pairs[::-1] if results.headline == "tir" else pairs
    return [(results.headline, RETURN), *pairs]


def against(results: Results, sample: Sample, metric: str, other: str) -> Picture | None:
    setting, styles, points = results.main_setting, looks(results), {}
    if not (policies := shown_with(results, "apr")):
        return None
    upwards = "up" if results.directions[metric] == "higher" else "down"
    sideways = "right" if results.directions[other] == "higher" else "left"
    title = f"{setting_name(results, setting)}; {upwards} and {sideways} is better"
    has_room_for_names = len(policies) <= MOST_IN_A_FIGURE
    figure = new_figure(results, [] if has_room_for_names else policies, 2.7, title)
    axes = figure.subplots()
    for policy in policies:
        across, value = (sample.mean(policy, setting, key) for key in (other, metric))
        look = styles[policy] | {"markersize": 1.2 * styles[policy]["markersize"]}
        bars = {"elinewidth": 0.6, "ecolor": (look["color"], 0.35)}
        axes.errorbar(across.mean, value.mean, value.half_width, across.half_width, **look | bars)
        points[policy] = across.mean, value.mean
    if metric == RETURN and results.has(BOUND):
        top = sample.mean(BOUND, setting, metric).mean
        axes.axhline(top, color=styles[BOUND]["color"], linestyle=":", linewidth=1)
        place = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "bottom"}
        axes.text(1, top, "bound, if the budget is kept", size=SMALL_POINTS, **place)
    risk_label = "APR, the mean predicted risk of admitted tasks"
    axes.set(xlabel=risk_label if other == "apr" else label(other), ylabel=label(metric))
    risks = [x for x, _ in points.values() if np.isfinite(x) and other == "apr"]
    if risks and 0 < 3 * min(risks) < max(risks):  # The good policies lie close together.
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        _plain_ticks(axes)
    axes.margins(0.2 if has_room_for_names else 0.05, 0.1)
    if has_room_for_names:
        name_points(axes, results, points)
    caption = (
        f"Means with 95% intervals. {HOLLOW} Policies meet the same worlds, so their paired "
        "differences are much surer than these bars suggest."
    )
    title = f"{label(metric)} against {label(other)}"
    return Picture(f"{file_word(results, metric)}-against-{other}", title, caption, figure)


def _main_records(results: Results, key: str) -> list[Record]:
    setting = results.main_setting
    return [one for one in results.records if one.get(key) and setting_of(one) == setting]


def delay_cdf(results: Results) -> Picture | None:
    if not (records := _main_records(results, "delay_cdf")):
        return None
    styles, policies = looks(results), shown_with(results, "delay_mean_s")
    figure = new_figure(results, policies, 2.4, setting_name(results, results.main_setting))
    axes = figure.subplots()
    for k, policy in enumerate(policies):
        if shares := [one["delay_cdf"] for one in records if one["policy"] == policy]:
            axes.plot(LATENESS, np.mean(shares, axis=0), markevery=(k % 8, 8), **styles[policy])
    axes.axvline(1, **GUIDE)
    axes.set(xlabel="True delay over deadline", ylabel="Share of admitted tasks", ylim=(0, 1.03))
    caption = (
        f"Means over episodes. Tasks up to 1 were on time; rejected tasks have no delay. {HOLLOW}"
    )
    return Picture("delay-cdf", "Distribution of delay", caption, figure)


def learning(results: Results) -> Picture | None:
    """A panel for each method, since each validates in its own scenarios."""
    agents, shown = results.run["agents"], shown_policies(results)
    logs = {name: [run["log"] for run in agents.get(name, ()) if run["log"]] for name in shown}
    if not (logs := {name: some for name, some in logs.items() if some}):
        return None
    styles, figure = looks(results), new_figure(results, [], 2.0 * len(logs), "")
    column = figure.subplots(len(logs), 1, squeeze=False)[:, 0]
    for axes, (name, some) in zip(column, logs.items(), strict=True):
        draw_runs(axes, some, **styles[name])
        axes.axhline(some[0][0]["aegis_return"], color="black", linestyle="--", linewidth=0.8)
        axes.set_title(legend_label(results, name), loc="left")
        axes.set_ylabel("Validation return")
        axes.ticklabel_format(axis="x", scilimits=(0, 4))
    caption = "The mean over runs, with each run faintly behind it. The broken line is aegis."
    return Picture("learning", "Learning curves", caption, figure)


def _share_of_seeds_in(records: list[Record], period: str, slots: Any) -> Any:
    spans = {one["seed"]: one.get(period, (0, 0)) for one in records}.values()
    return np.mean([(slots >= start) & (slots < stop) for start, stop in spans], axis=0)


def _over_slots(axes: Any, records: list[Record], key: str, styles: dict[str, Any]) -> None:
    slots = np.arange(1, len(records[0][key]) + 1)
    spacing = max(1, slots.size // 4)
    for k, (policy, look) in enumerate(styles.items()):
        if series := [one[key] for one in records if one["policy"] == policy]:
            marks = (k * spacing // len(styles), spacing)
            means = pd.DataFrame(np.array(series, float)).mean()
            means = means.rolling(_SMOOTHING_SLOTS, min_periods=1).mean()
            axes.plot(slots, means, markevery=marks, **look | {"linewidth": 0.8})
    shade = {"step": "mid", "lw": 0, "zorder": 0, "transform": axes.get_xaxis_transform()}
    axes.fill_between(slots, _share_of_seeds_in(records, "stress", slots), color="#F3E6DC", **shade)
    if (in_outage := _share_of_seeds_in(records, "outage", slots)).any():
        axes.fill_between(
            slots, in_outage, facecolor="none", edgecolor="#BBBBBB", hatch="//", **shade
        )


def timeline(results: Results) -> Picture | None:
    if not (records := _main_records(results, "slot_tir")):
        return None
    panels = {"slot_tir": "TIR", "slot_budget": "Mean budget"}
    caption = (
        f"Means over seeds and over the last {_SMOOTHING_SLOTS} slots. Stress is shaded, to the "
        "height of the share of seeds under it. A budget that is not enforced is still tracked."
    )
    if results.run["offloading"]:
        panels |= {f"slot_{metric}": label(metric) for metric in places.METRICS}
        caption += " An outage is hatched."
    policies, styles = shown_with(results, "tir"), looks(results)
    height_inches = 0.6 + len(panels) * (0.9 if results.run["offloading"] else 1.3)
    figure = new_figure(
        results, policies, height_inches, setting_name(results, results.main_setting)
    )
    column = figure.subplots(len(panels), 1, sharex=True)
    for axes, (key, name) in zip(column, panels.items(), strict=True):
        _over_slots(axes, records, key, {policy: styles[policy] for policy in policies})
        axes.set_ylabel(textwrap.fill(name, 13))
    column[-1].set_xlabel("Slot")
    figure.align_ylabels()
    return Picture("timeline", "Through stress and recovery", f"{caption} {HOLLOW}", figure)


def decision_time(results: Results) -> Picture | None:
    if not results.records:
        return None
    setting, styles = results.main_setting, looks(results)
    times = decision_ms(results).iloc[:, results.settings.index(setting)].dropna()
    if (times := times[times.index.isin(shown_policies(results))]).empty:
        return None
    figure, (axes,) = named_rows(results, list(times.index), 1, setting_name(results, setting))
    beside = {"textcoords": "offset points", "va": "center", "size": SMALL_POINTS}
    for k, (policy, ms) in enumerate(times.items()):
        axes.plot(ms, k, **styles[policy])
        axes.annotate(f"{ms:.2g}", (ms, k), (6, 0), **beside)
    axes.set(xscale="log", xlabel="Median time of one decision (ms)")
    axes.set_xlim(10 ** np.floor(np.log10(times.min())), 10 ** np.ceil(np.log10(2 * times.max())))
    _plain_ticks(axes)
    caption = "One observation at a time, measured during the run."
    return Picture("decision-time", "Decision time", caption, figure)
