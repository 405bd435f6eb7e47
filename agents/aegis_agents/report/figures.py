"""The figures of the main setting."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.running.assignments import setting_of
from aegis_agents.benchmark.running.recorder import LATENESS, Record
from aegis_agents.catalogue import BOUND, REFERENCE
from aegis_agents.learned.storage.curve import draw_runs
from aegis_agents.report.across import decision_ms
from aegis_agents.report.labels import label, setting_name
from aegis_agents.report.statistics import Sample
from aegis_agents.report.style import Picture, legend_label, looks, name_points, named_rows, panels
from aegis_agents.report.tables import with_metrics


def _plain_ticks(axes: Any) -> None:
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def differences(results: Results, sample: Sample) -> Picture | None:
    setting, reference, styles = results.main_setting, results.reference, looks(results)
    others = [name for name in results.policies if name != reference]
    if not reference or not others:
        return None
    gains = {name: sample.paired(name, reference, setting, "return").mean for name in others}
    others.sort(key=lambda name: (results.budget(name) != "keeps", -np.nan_to_num(gains[name])))
    figure, row = named_rows(results, others, 3)
    for axes, metric in zip(row, ("return", "tir", "apr"), strict=True):
        for k, policy in enumerate(others):
            value = sample.paired(policy, reference, setting, metric)
            look = styles[policy] | {"linestyle": "none"}
            axes.errorbar(value.mean, k, xerr=value.half_width, capsize=2, **look)
        axes.axvline(0, color="#888888", linewidth=0.8)
        axes.set_xlabel(f"{label(metric)}: {'lower' if metric == 'apr' else 'higher'} is better")
    row[0].set_title(
        f"Minus {legend_label(results, reference)}; {setting_name(results, setting)}", loc="left"
    )
    caption = "Paired by seed, with 95% intervals. Hollow marks are bounds or ignore the budget."
    return Picture("differences", f"Paired differences from {reference}", caption, figure)


def against_apr(results: Results, sample: Sample, metric: str) -> Picture | None:
    setting, styles, points = results.main_setting, looks(results), {}
    if not with_metrics(results):
        return None
    figure, ((axes,),) = panels(results, [], 1, 1, (8, 5.4))
    for policy in with_metrics(results):
        apr, value = (sample.mean(policy, setting, key) for key in ("apr", metric))
        look = styles[policy] | {"markersize": 1.3 * styles[policy]["markersize"]}
        bars = {"elinewidth": 0.7, "ecolor": (look["color"], 0.35)}
        axes.errorbar(apr.mean, value.mean, value.half_width, apr.half_width, **look | bars)
        points[policy] = apr.mean, value.mean
    if metric == "return" and results.has(BOUND):
        top = sample.mean(BOUND, setting, metric).mean
        axes.axhline(top, color=styles[BOUND]["color"], linestyle=":", linewidth=1)
        place = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "bottom", "size": 8}
        axes.text(1, top, "bound, if the budget is kept", **place)
    axes.set(xlabel="APR, the mean predicted risk of admitted tasks", ylabel=label(metric))
    axes.set_title(f"{setting_name(results, setting)}; up and to the left is better", loc="left")
    risks = [apr for apr, _ in points.values() if np.isfinite(apr)]
    if risks and 0 < 3 * min(risks) < max(risks):  # The good policies lie close together.
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        _plain_ticks(axes)
    axes.margins(0.14, 0.06)
    name_points(axes, results, points)
    caption = (
        "Means with 95% intervals. Hollow marks are bounds or ignore the budget. Policies meet the "
        "same worlds, so their paired differences are much surer than these bars suggest."
    )
    return Picture(f"{metric}-against-apr", f"{label(metric)} against APR", caption, figure)


def _main_records(results: Results, key: str) -> list[Record]:
    setting = results.main_setting
    return [one for one in results.records if one.get(key) and setting_of(one) == setting]


def delay_cdf(results: Results) -> Picture | None:
    if not (records := _main_records(results, "delay_cdf")):
        return None
    styles, policies = looks(results), with_metrics(results)
    figure, ((axes,),) = panels(results, policies, 1, 1, (8, 3.8))
    for k, policy in enumerate(policies):
        if shares := [one["delay_cdf"] for one in records if one["policy"] == policy]:
            axes.plot(LATENESS, np.mean(shares, axis=0), markevery=(k % 8, 8), **styles[policy])
    axes.axvline(1, color="#888888", linewidth=0.8)
    axes.set(xlabel="True delay over deadline", ylabel="Share of admitted tasks", ylim=(0, 1.02))
    axes.set_title(setting_name(results, results.main_setting), loc="left")
    caption = "Means over episodes. Tasks up to 1 were on time; rejected tasks have no delay."
    return Picture("delay-cdf", "Distribution of delay", caption, figure)


def learning(results: Results) -> Picture | None:
    """A panel for each method, since each validates in its own scenarios."""
    agents = results.run["agents"]
    logs = {
        name: [run["log"] for run in agents.get(name, ()) if run["log"]] for name in results.agents
    }
    if not (logs := {name: some for name, some in logs.items() if some}):
        return None
    styles, columns = looks(results), min(len(logs), 3)
    rows = -(-len(logs) // columns)
    figure, grid = panels(results, [], rows, columns, (3 + 2.7 * columns, 0.3 + 2.9 * rows))
    for axes, (name, some) in zip(grid.flat, logs.items(), strict=False):
        draw_runs(axes, some, **styles[name])
        axes.axhline(some[0][0]["aegis_return"], color="black", linestyle="--", linewidth=0.8)
        axes.set_title(legend_label(results, name), loc="left")
        axes.ticklabel_format(axis="x", scilimits=(0, 4))
    for axes in grid.flat[len(logs) :]:
        axes.remove()
    caption = "The mean over runs, with each run faintly behind it. The broken line is aegis."
    return Picture("learning", "Learning curves", caption, figure)


def _over_slots(axes: Any, records: list[Record], key: str, styles: dict[str, Any]) -> None:
    slots = np.arange(1, len(records[0][key]) + 1)
    spacing = max(1, slots.size // 6)
    for k, (policy, look) in enumerate(styles.items()):
        if series := [one[key] for one in records if one["policy"] == policy]:
            marks = (k * spacing // len(styles), spacing)
            means = pd.DataFrame(np.array(series, float)).mean()
            axes.plot(slots, means, markevery=marks, **look | {"linewidth": 1})
    spans = {one["seed"]: one["stress"] for one in records}.values()
    stressed = np.mean([(slots >= start) & (slots < stop) for start, stop in spans], axis=0)
    shade = {"step": "mid", "color": "#F3E6DC", "lw": 0, "zorder": 0}
    axes.fill_between(slots, stressed, transform=axes.get_xaxis_transform(), **shade)


def timeline(results: Results) -> Picture | None:
    """A row for the policies that keep the budget, and one for the rest; AEGIS is in both."""
    setting, styles = results.main_setting, looks(results)
    records = _main_records(results, "slot_tir")
    if not records:
        return None
    groups = defaultdict(list)
    for policy in with_metrics(results):
        groups["keeping" if results.budget(policy) == "keeps" else "ignoring"].append(policy)
    size = (11, 0.2 + 2.9 * len(groups))
    figure, grid = panels(results, with_metrics(results), len(groups), 2, size)
    panel_names = {"slot_tir": "TIR", "slot_budget": "Mean budget"}
    for row, (group, policies) in zip(grid, groups.items(), strict=True):
        shown = {name: look for name, look in styles.items() if name in (REFERENCE, *policies)}
        for axes, (key, name) in zip(row, panel_names.items(), strict=True):
            _over_slots(axes, records, key, shown)
            axes.set(xlabel="Slot", ylabel=name, ylim=(0, None))
            axes.set_title(f"{setting_name(results, setting)}: {group} the budget", loc="left")
    caption = (
        "Means over seeds in each slot. Stress is shaded, to the height of the share of seeds "
        "under it. A budget that is not enforced is still tracked."
    )
    return Picture("timeline", "Through stress and recovery", caption, figure)


def decision_time(results: Results) -> Picture | None:
    if not results.records:
        return None
    setting, styles = results.main_setting, looks(results)
    times = decision_ms(results).iloc[:, results.settings.index(setting)].dropna()
    if times.empty:
        return None
    figure, (axes,) = named_rows(results, list(times.index), 1)
    for k, (policy, ms) in enumerate(times.items()):
        axes.plot(ms, k, **styles[policy])
        axes.annotate(f"{ms:.2g}", (ms, k), (8, 0), textcoords="offset points", va="center", size=8)
    axes.set(xscale="log", xlabel="Median time of one decision (ms)")
    axes.set_xlim(10 ** np.floor(np.log10(times.min())), 10 ** np.ceil(np.log10(1.5 * times.max())))
    _plain_ticks(axes)
    axes.set_title(setting_name(results, setting), loc="left")
    caption = "One observation at a time, measured during the run."
    return Picture("decision-time", "Decision time", caption, figure)
