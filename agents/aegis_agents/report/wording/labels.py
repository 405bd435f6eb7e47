"""What readers see for metrics and settings, and how a run's settings lie along an axis."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import is_built_in_metric
from aegis_agents.benchmark.running.places import model_of, server_of
from aegis_agents.benchmark.settings import SCENARIO_COLUMN, Setting
from aegis_agents.report.statistics import Estimate
from aegis_agents.report.wording.formats import interval
from aegis_agents.report.wording.quantities import Quantity, lower_first, quantity_of

SIX_METRICS = ("tir", "apr", "ar", "dvbl", "rr", "nsda")
_LABELS = {metric: metric.upper() for metric in SIX_METRICS} | {
    "return": "Return",
    "budget_violation": "Over budget",
    "delay_mean_s": "Mean delay (s)",
    "delay_p95_s": "95th-percentile delay (s)",
    "jain": "Jain's index",
    "cost": "Cost",
    "tasks": "Tasks",
    "repaired": "Repaired",
    "lost_requests": "Lost requests",
    "energy_per_task_j": "Energy per task (J)",
    "accuracy": "Accuracy",
    "backlog_s": "Backlog (s)",
    "share_rejected": "Rejected",
    "share_device": "On device",
    "share_servers": "At servers",
    "offered": "Offered",
    "lost_out_of_reach": "Out of reach",
    "lost_late": "Late",
    "lost_no_budget": "No budget",
    "lost_no_room": "No room",
    "lost_passed_over": "Passed over",
    "lost_accuracy": "Lower accuracy",
    "lost_energy": "Energy's price",
    "bandwidth_used": "Bandwidth used",
    "compute_used": "Compute used",
    "simulated_return": "Simulated return",
    "outcomes_right": "Outcomes right",
}
WAYS_TO_LOSE = {
    "lost_out_of_reach": "to tasks out of reach",
    "lost_late": "to lateness",
    "lost_no_budget": "for lack of budget",
    "lost_no_room": "for lack of room",
    "lost_passed_over": "to tasks passed over",
    "lost_accuracy": "to lower accuracy",
    "lost_energy": "to the price of energy",
}
CAUSE_MEANINGS = {
    "lost_out_of_reach": "The task would have been late with every option.",
    "lost_late": "It was admitted, and was late.",
    "lost_no_budget": "It was rejected, and every option that would have been on time was over "
    "budget.",
    "lost_no_room": "It was rejected. Some options would have been on time and within budget, but "
    "none of them fits what the slot left unused.",
    "lost_passed_over": "It was rejected, although an option that would have been on time was "
    "within budget and fits.",
}
_DIGITS = {"return": 0, "dvbl": 2, "cost": 0, "lost_requests": 0, "tasks": 0}


def label(metric: str) -> str:
    if (model := model_of(metric)) is not None:
        return f"Share of model {model}"
    server = server_of(metric)
    return _LABELS.get(metric, metric) if server is None else f"Server {server}"


def heading(metric: str) -> str:
    """A space keeps a user's measure apart from a table's own columns of that name."""
    return f"{metric} " if metric in ("Policy", "Budget") else label(metric)


def in_a_sentence(metric: str) -> str:
    if metric in WAYS_TO_LOSE:
        return f"loss {WAYS_TO_LOSE[metric]}"
    return lower_first(label(metric)) if metric in _LABELS else label(metric)


def file_word(results: Results, metric: str) -> str:
    """The name of a user's measure may not be fit for a file."""
    return metric if is_built_in_metric(results.run, metric) else "headline"


def digits_for(metric: str, size: float) -> int:
    """The decimals to print. A user's own measure, reward or energy may have any size."""
    significant = min(max(0, 3 - int(f"{size:e}".partition("e")[2] or 0)), 15)
    if metric in WAYS_TO_LOSE:  # The causes stand side by side, so they share their decimals.
        return 1
    if metric in ("return", "offered", "simulated_return"):
        return max(0, significant - 1) if size else 0
    if metric in ("delay_mean_s", "delay_p95_s"):  # A model may take only a few milliseconds.
        return max(3, significant - 1)
    if metric == "energy_per_task_j":
        return max(3, significant - 2)
    return _DIGITS.get(metric, 3) if label(metric) != metric else significant


def cell(value: Estimate, metric: str, sign: str = "", like: Estimate | None = None) -> str:
    """`like` sets the decimals of a difference: it is one of the two means."""
    return interval(value, digits_for(metric, (like or value).mean), sign)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def joined_with_and(phrases: list[str]) -> str:
    """As in "a, b and c"."""
    if len(phrases) <= 1:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def quantities(results: Results) -> dict[str, Quantity]:
    """Those of the swept columns."""
    return {
        name: quantity_of(name, (setting[at] for setting in results.settings))
        for at, name in enumerate(results.run["columns"], 2)
        if name != SCENARIO_COLUMN
    }


def _phrase(quantity: Quantity, value: float) -> str:
    """As in "bandwidth 7 MHz" or "servers = 3"."""
    return (" " if quantity.unit else " = ").join(
        [lower_first(quantity.name), quantity.amount(value)]
    )


def _parts(results: Results, setting: Setting) -> list[str]:
    """A phrase for each entry of the setting."""
    (n_users, resources, *variant), swept, further = setting, quantities(results), []
    for name, value in zip(results.run["columns"], variant, strict=True):
        quantity = swept.get(name)
        further.append(_phrase(quantity, value) if quantity else value)
    return [counted(n_users, "user"), f"{resources} resources", *further]


def setting_name(results: Results, setting: Setting) -> str:
    users, resources, *further = _parts(results, setting)
    return ", ".join([*further, users, resources])


def sentence_on_main_setting(results: Results) -> list[str]:
    """It says which setting a paragraph is about. It is empty if the run has only one."""
    if len(results.settings) == 1:
        return []
    return [f"This is for {setting_name(results, results.main_setting)}."]


def short_name(results: Results, setting: Setting, raw: bool = False) -> str:
    """What tells it from the run's other settings; `raw` for a file's name or a CSV file."""
    n_users, resources, *variant = setting
    if not variant:
        return f"{n_users} {resources}"
    swept, parts = quantities(results), []
    if len({one[2:] for one in results.settings}) < len(results.settings):
        parts += [str(n_users), resources]
    for name, value in zip(results.run["columns"], variant, strict=True):
        if name not in swept:
            parts.append(value)
        else:
            parts.append(f"{value:.8g}" if raw else swept[name].amount(value))
    return (" " if raw else ", ").join(parts)


def file_suffix(results: Results, setting: Setting) -> str:
    if len(results.settings) == 1:
        return ""
    words = re.sub(r"[^A-Za-z0-9.]+", "-", short_name(results, setting, raw=True)).strip("-.")[:60]
    number = results.settings.index(setting) + 1
    return f"-{number}-{words}" if results.run["columns"] else f"-{words}"


@dataclass(frozen=True)
class Axis:
    quantity: Quantity | None
    """None if the settings lie along it by name."""
    rows: dict[str, dict[Any, Setting]]
    """For each row of panels, by its title, the settings by their place on the axis."""
    column: str = ""


def axes_of(results: Results) -> list[Axis]:
    """One for each swept field and for the population, or else one of the settings by name."""
    columns, axes = ["n_users", "resources", *results.run["columns"]], []
    known = {"n_users": Quantity("Users"), **quantities(results)}
    swept = [k for k, name in enumerate(results.run["columns"], 2) if name != SCENARIO_COLUMN]
    # The population can follow from a factor on it.
    is_scaled = "n_users_factor" in results.run["columns"]
    for at in (*swept, 0):
        rest = [k for k in range(len(columns)) if k != at and (k or not is_scaled)]
        rows: dict[str, dict[Any, Setting]] = defaultdict(dict)
        varying = [k for k in rest if len({one[k] for one in results.settings}) > 1]
        for setting in sorted(results.settings, key=lambda one: one[at]):
            parts = _parts(results, setting)
            rows[", ".join(parts[k] for k in varying or rest)][setting[at]] = setting
        if all(len(row) > 1 for row in rows.values()):
            axes.append(Axis(known[columns[at]], dict(rows), columns[at]))
    return axes or [Axis(None, {"": {short_name(results, one): one for one in results.settings}})]
