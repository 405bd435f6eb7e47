"""The figures of a report."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from aegis_agents.benchmark.episode import Record
from aegis_agents.benchmark.results import Results
from aegis_agents.catalogue import REFERENCE
from aegis_agents.report.statistics import LOWER_IS_BETTER, Estimate, Sample, advantage
from aegis_agents.report.style import legend_label, looks, panels
from aegis_agents.report.tables import decision_ms, label, setting_name

FIXED_REFILL = "aegis-fixed-refill"


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure


def _regimes(results: Results) -> dict[str, list[int]]:
    populations = defaultdict(list)
    for n_users, regime in sorted(results.settings, key=lambda setting: setting[::-1]):
        populations[regime].append(n_users)
    return populations


def _band(
    axes: Any, users: list[int], means: list[float], values: list[Estimate], look: dict[str, Any]
) -> None:
    middle, spread = np.array(means), np.array([value.half_width for value in values])
    axes.plot(users, middle, **look)
    axes.fill_between(
        users, middle - spread, middle + spread, color=look["color"], alpha=0.13, lw=0
    )


def _by_population(
    results: Results,
    sample: Sample,
    policies: list[str],
    metrics: tuple[str, ...],
    base: str | None,
) -> Figure:
    """A row of panels for each regime: the metrics, or their paired advantage over `base`."""
    regimes, styles = _regimes(results), looks(results)
    figure, grid = panels(results, policies, len(regimes), 4, (11, 0.2 + 2.6 * len(regimes)))
    for row, (regime, users) in zip(grid, regimes.items(), strict=True):
        for axes, metric in zip(row, metrics, strict=True):
            for k, policy in enumerate(policies):
                if base:
                    values = [sample.paired(policy, base, (n, regime), metric) for n in users]
                else:
                    values = [sample.mean(policy, (n, regime), metric) for n in users]
                means = [advantage(one, metric) if base else one.mean for one in values]
                if len(users) > 1:
                    _band(axes, users, means, values, styles[policy])
                else:  # One population: side by side, with error bars.
                    at = users[0] + (k - (len(policies) - 1) / 2) / len(policies)
                    axes.errorbar(at, means, values[0].half_width, **styles[policy])
                    axes.set_xlim(users[0] - 0.6, users[0] + 0.6)
            change = " reduction" if metric in LOWER_IS_BETTER else " gain"
            axes.set(xlabel="Users", ylabel=label(metric) + change * bool(base), xticks=users)
            axes.set_title(f"{regime.capitalize()} resources", loc="left")
            if base:
                axes.axhline(0, color="#888888", linewidth=0.8)
    return figure


def scaling(results: Results, sample: Sample) -> Picture:
    figure = _by_population(results, sample, results.policies, ("tir", "apr", "ar", "dvbl"), None)
    caption = "Means over seeds, with 95% Student-t intervals."
    return Picture("scaling", "Service and risk by population", caption, figure)


def paired_effects(results: Results, sample: Sample) -> Picture | None:
    """The paper's figure, with the user's agents; without fixed refill, all against AEGIS."""
    if FIXED_REFILL in results.policies:
        base, facts = FIXED_REFILL, results.run["policies"]
        policies = [p for p in results.policies if p == REFERENCE or not facts[p].get("built_in")]
    else:
        base, policies = REFERENCE, [p for p in results.policies if p != REFERENCE]
    if not policies or base not in results.policies:
        return None
    figure = _by_population(results, sample, policies, ("tir", "dvbl", "rr", "nsda"), base)
    for axes in figure.axes:
        axes.set_title(f"{axes.get_title('left').split()[0]}, against {base}", loc="left")
    caption = f"Paired by seed, with 95% intervals. Positive values favour the policy over {base}."
    return Picture("paired-effects", f"Paired effects against {base}", caption, figure)


def against_apr(results: Results, sample: Sample, metric: str) -> Picture:
    setting, styles = results.main_setting, looks(results)
    figure, ((axes,),) = panels(results, results.policies, 1, 1, (8, 4.4))
    for policy in results.policies:
        apr, value = (sample.mean(policy, setting, key) for key in ("apr", metric))
        look = styles[policy] | {"markersize": 1.5 * styles[policy]["markersize"]}
        axes.errorbar(
            apr.mean, value.mean, value.half_width, apr.half_width, elinewidth=0.7, **look
        )
    axes.set(xlabel="APR, the mean predicted risk of admitted tasks", ylabel=label(metric))
    axes.set_title(f"{setting_name(setting)}; up and to the left is better", loc="left")
    caption = (
        "Means with 95% intervals. Policies meet the same worlds, so their paired differences are "
        "much surer than these bars suggest."
    )
    return Picture(f"{metric}-against-apr", f"{label(metric)} against APR", caption, figure)


def _over_slots(axes: Any, records: list[Record], key: str, styles: dict[str, Any]) -> None:
    slots = np.arange(1, len(records[0][key]) + 1)
    spacing = max(1, slots.size // 6)
    for k, (policy, look) in enumerate(styles.items()):
        if series := [one[key] for one in records if one["policy"] == policy]:
            marks = (k * spacing // len(styles), spacing)
            means = pd.DataFrame(np.array(series)).mean()
            axes.plot(slots, means, markevery=marks, **look | {"linewidth": 1})
    spans = {one["seed"]: one["stress"] for one in records}.values()
    stressed = np.mean([(slots >= start) & (slots < stop) for start, stop in spans], axis=0)
    shade = {"step": "mid", "color": "#F3E6DC", "lw": 0, "zorder": 0}
    axes.fill_between(slots, stressed, transform=axes.get_xaxis_transform(), **shade)


def timeline(results: Results) -> Picture | None:
    """A row for the policies that keep the budget, and one for the rest; AEGIS is in both."""
    setting, styles = results.main_setting, looks(results)
    records = [one for one in results.records if (one["n_users"], one["resources"]) == setting]
    if not records:
        return None
    groups = defaultdict(list)
    for policy in results.policies:
        groups["keeping" if results.budget(policy) == "keeps" else "ignoring"].append(policy)
    size = (11, 0.2 + 2.9 * len(groups))
    figure, grid = panels(results, results.policies, len(groups), 2, size)
    panel_names = {"slot_tir": "TIR", "slot_budget": "Mean budget"}
    for row, (group, policies) in zip(grid, groups.items(), strict=True):
        shown = {name: look for name, look in styles.items() if name in (REFERENCE, *policies)}
        for axes, (key, name) in zip(row, panel_names.items(), strict=True):
            _over_slots(axes, records, key, shown)
            axes.set(xlabel="Slot", ylabel=name, ylim=(0, None))
            axes.set_title(f"{setting_name(setting)}: {group} the budget", loc="left")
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
    height = 1.0 + 0.26 * len(times)
    figure = Figure(figsize=(8, height))
    figure.subplots_adjust(0.3, 0.55 / height, 0.97, 1 - 0.3 / height)
    axes = figure.subplots()
    for k, (policy, ms) in enumerate(times.items()):
        axes.plot(ms, k, **styles[policy])
        axes.annotate(f"{ms:.2g}", (ms, k), (8, 0), textcoords="offset points", va="center", size=8)
    axes.set_yticks(range(len(times)), [legend_label(results, policy) for policy in times.index])
    axes.set(xscale="log", xlabel="Median time of one decision (ms)", ylim=(len(times) - 0.5, -0.5))
    axes.set_xlim(10 ** np.floor(np.log10(times.min())), 10 ** np.ceil(np.log10(1.5 * times.max())))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda ms, _: f"{ms:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_title(setting_name(setting), loc="left")
    caption = "One observation at a time, measured during the run."
    return Picture("decision-time", "Decision time", caption, figure)


def pictures(results: Results, sample: Sample) -> Iterator[Picture]:
    yield against_apr(results, sample, "return")
    yield against_apr(results, sample, "tir")
    yield scaling(results, sample)
    yield from filter(
        None, (paired_effects(results, sample), timeline(results), decision_time(results))
    )
