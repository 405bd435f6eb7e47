"""What readers see for metrics and settings, and how a run's settings lie along an axis."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.settings import SCENARIO_COLUMN, Setting
from aegis_agents.report.formats import interval
from aegis_agents.report.statistics import Estimate

SIX_METRICS = ("tir", "apr", "ar", "dvbl", "rr", "nsda")
_LABELS = {metric: metric.upper() for metric in SIX_METRICS} | {
    "return": "Return",
    "budget_violation": "Over budget",
    "delay_mean_s": "Mean delay (s)",
    "delay_p95_s": "95th pct. (s)",
    "jain": "Jain",
    "cost": "Cost",
    "lost_requests": "Lost requests",
}
_DIGITS = {"return": 0, "dvbl": 2, "cost": 0, "lost_requests": 0}


def label(metric: str) -> str:
    return _LABELS.get(metric, metric)


def cell(value: Estimate, metric: str, sign: str = "") -> str:
    """A user's own measure may have any size, so it gets four significant digits."""
    digits = _DIGITS.get(metric, 3)
    if metric not in _LABELS and value.seeds:
        digits = min(max(0, 3 - int(f"{value.mean:e}".partition("e")[2])), 15)
    return interval(value, digits, sign)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _parts(results: Results, setting: Setting) -> list[str]:
    """A phrase for each entry of the setting."""
    variant = zip(results.run["columns"], setting[2:], strict=True)
    further = [one if name == SCENARIO_COLUMN else f"{name} = {one:.8g}" for name, one in variant]
    return [counted(setting[0], "user"), f"{setting[1]} resources", *further]


def setting_name(results: Results, setting: Setting) -> str:
    users, resources, *further = _parts(results, setting)
    return ", ".join([*further, users, resources])


def short_name(results: Results, setting: Setting) -> str:
    """What tells it from the run's other settings."""
    if not results.run["columns"]:
        return f"{setting[0]} {setting[1]}"
    variants = {one[2:] for one in results.settings}
    parts = setting[2:] if len(variants) == len(results.settings) else setting
    return " ".join(f"{one:.8g}" if isinstance(one, float) else str(one) for one in parts)


def file_suffix(results: Results, setting: Setting) -> str:
    if len(results.settings) == 1:
        return ""
    words = re.sub(r"[^A-Za-z0-9.]+", "-", short_name(results, setting)).strip("-.")[:60]
    return f"-{results.settings.index(setting) + 1}" * bool(results.run["columns"]) + f"-{words}"


@dataclass(frozen=True)
class Axis:
    label: str
    rows: dict[str, dict[Any, Setting]]
    """For each row of panels, by its title, the settings by their place on the axis."""
    numeric: bool


def axis_of(results: Results) -> Axis:
    """The first swept field, else the population, else the settings by name."""
    labels = ["Users", "", *results.run["columns"].values()]
    swept = [k for k, name in enumerate(results.run["columns"], 2) if name != SCENARIO_COLUMN]
    for at in (*swept, 0):
        # The population can follow from the scenario, or from a factor on it.
        rest = [
            k
            for k in range(len(labels))
            if k != at and (k or "n_users_factor" not in results.run["columns"])
        ]
        rows: dict[str, dict[Any, Setting]] = defaultdict(dict)
        varying = [k for k in rest if len({one[k] for one in results.settings}) > 1]
        for setting in sorted(results.settings, key=lambda one: one[at]):
            parts = _parts(results, setting)
            rows[", ".join(parts[k] for k in varying or rest)][setting[at]] = setting
        if all(len(row) > 1 for row in rows.values()):
            return Axis(labels[at], dict(rows), True)
    return Axis("", {"": {short_name(results, one): one for one in results.settings}}, False)
