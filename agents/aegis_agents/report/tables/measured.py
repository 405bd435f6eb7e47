"""How far the simulator was off a real system: in each task's delay, and in the returns."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import RETURN
from aegis_agents.benchmark.running.episode import setting_of
from aegis_agents.benchmark.running.model_error import SIMULATED_RETURN, TASK_FACTS
from aegis_agents.benchmark.settings import Setting
from aegis_agents.report.statistics import Estimate, Sample, combined
from aegis_agents.report.tables.one_setting import intervals, wide
from aegis_agents.report.wording.formats import Table, number
from aegis_agents.report.wording.labels import cell, counted, file_suffix, setting_name
from aegis_agents.support.numbers import quantile
from aegis_gym.model.constants import DEVICE, FIRST_SERVER

_TIE = 1e-9
"""Two mean returns are equal if they differ by less than this share."""


def measured_tasks(results: Results, setting: Setting) -> pd.DataFrame:
    """A row for each task that any policy admitted."""
    lists = [
        record["measured_tasks"]
        for record in results.records
        if setting_of(record) == setting and "measured_tasks" in record
    ]
    columns = {fact: [value for tasks in lists for value in tasks[fact]] for fact in TASK_FACTS}
    return pd.DataFrame(columns, dtype=float).astype({"variant": int, "place": int})


def model_name(results: Results, setting: Setting, variant: int) -> str:
    names = results.model_names(setting)
    return names[variant] if variant < len(names) else f"variant {variant}"


def place_name(place: int) -> str:
    return "device" if place == DEVICE else f"server {place - FIRST_SERVER}"


def errors_of(tasks: pd.DataFrame) -> dict[str, float]:
    """A task that never came back has no delay to compare with, but it has an outcome."""
    answered = tasks[np.isfinite(tasks["delay_s"])]
    measured_s = answered["delay_s"].to_numpy()
    model_s = answered["model_delay_s"].to_numpy()
    with np.errstate(over="ignore"):
        errors = np.abs(model_s - measured_s) / measured_s
    return {
        "tasks": len(tasks),
        "never_came_back": len(tasks) - len(answered),
        "median_ratio": quantile(measured_s / model_s, 0.5),
        "median_error": quantile(errors, 0.5),
        "p95_error": quantile(errors, 0.95),
        "outcomes_right": tasks["is_right"].mean(),
    }


def delay_errors(results: Results, setting: Setting) -> Table | None:
    """None if no task was admitted."""
    tasks = measured_tasks(results, setting)
    if tasks.empty:
        return None
    data: list[dict[str, Any]] = [
        {"model": model_name(results, setting, variant), "place": place_name(place)}
        | errors_of(group)
        for (variant, place), group in tasks.groupby(["variant", "place"])
    ]
    data.append({"model": "all", "place": "all"} | errors_of(tasks))
    shown = [
        {
            "Model": row["model"],
            "Place": row["place"],
            "Tasks": f"{row['tasks']:,}",
            "No answer": f"{row['never_came_back']:,}",
            "Ratio": number(row["median_ratio"], ".2f"),
            "Median error": number(row["median_error"], ".1%"),
            "95th percentile": number(row["p95_error"], ".1%"),
            "Outcomes right": number(row["outcomes_right"], ".1%"),
        }
        for row in data
    ]
    caption = (
        "Over the admitted tasks of all policies. The error is |modelled - measured| / measured "
        "delay, and the ratio is the median of measured / modelled. Both leave out the tasks with "
        "no answer. An outcome is right if the model and the system agree on whether the task was "
        "on time."
    )
    return Table(
        f"model-error{file_suffix(results, setting)}",
        f"The error of the modelled delay: {setting_name(results, setting)}",
        caption,
        pd.DataFrame(shown),
        pd.DataFrame(data),
        text_columns=2,
    )


def _means(results: Results, sample: Sample, setting: Setting, metric: str) -> dict[str, Estimate]:
    means = {policy: sample.mean(policy, setting, metric) for policy in results.policies}
    return {policy: mean for policy, mean in means.items() if mean.seeds}


def _is_ahead(first: Estimate, second: Estimate) -> bool:
    return first.mean > second.mean and not math.isclose(first.mean, second.mean, rel_tol=_TIE)


def _rank(policy: str, means: dict[str, Estimate]) -> int:
    return 1 + sum(_is_ahead(other, means[policy]) for other in means.values())


def sentences_on_ranking(results: Results, sample: Sample, setting: Setting) -> list[str]:
    """The ranking holds if each policy that is ahead of another in the simulator is also ahead of
    it on the system."""
    simulated = _means(results, sample, setting, SIMULATED_RETURN)
    measured = _means(results, sample, setting, RETURN)
    if len(simulated) < 2:
        return []
    pairs = itertools.permutations(simulated, 2)
    ordered = [(a, b) for a, b in pairs if _is_ahead(simulated[a], simulated[b])]
    if not ordered:
        return ["The simulator gives no ranking, since all its returns are equal."]
    lost = [
        f"{a} is not ahead of {b}" for a, b in ordered if not _is_ahead(measured[a], measured[b])
    ]
    sentences = ["The simulator's ranking by return held."]
    if lost:
        sentences = [f"The simulator's ranking by return did not hold: {'; '.join(lost)}."]
    gaps = [sample.paired(a, b, setting, RETURN) for a, b in ordered]
    if unsure := sum(not gap.excludes_zero for gap in gaps):
        sentences.append(
            f"The measured difference is inconclusive for {unsure} of "
            f"{counted(len(ordered), 'pair')} of policies."
        )
    return sentences


def returns(results: Results, sample: Sample, setting: Setting) -> Table | None:
    simulated = _means(results, sample, setting, SIMULATED_RETURN)
    measured = _means(results, sample, setting, RETURN)
    shown, data = [], []
    for policy, mean in measured.items():
        (real,), (modelled,) = (
            sample.matched([policy], setting, metric)[1] for metric in (RETURN, SIMULATED_RETURN)
        )
        difference = combined([(1, real - modelled)])
        ranks = {
            "simulated_rank": _rank(policy, simulated),
            "measured_rank": _rank(policy, measured),
        }
        shown.append(
            {
                "Policy": policy,
                "Budget": results.budget(policy),
                "Simulated": cell(simulated[policy], RETURN),
                "Measured": cell(mean, RETURN),
                "Difference": cell(difference, RETURN, "+", like=mean),
                "Rank": " to ".join(map(str, ranks.values())),
            }
        )
        data.append(
            {"policy": policy, "budget": results.budget(policy)}
            | wide(SIMULATED_RETURN, simulated[policy])
            | wide(RETURN, mean)
            | wide("difference", difference)
            | ranks
        )
    if not shown:
        return None
    caption = [
        intervals(results),
        "The simulator plays the same seeds, with the scenario's own tasks, channel and load. The "
        "rank goes from the simulator's to the measured one.",
        *sentences_on_ranking(results, sample, setting),
    ]
    return Table(
        f"simulated-and-measured{file_suffix(results, setting)}",
        f"Simulated and measured return: {setting_name(results, setting)}",
        " ".join(caption),
        pd.DataFrame(shown),
        pd.DataFrame(data),
        text_columns=2,
    )


def tables_of(results: Results, sample: Sample, setting: Setting) -> list[Table]:
    if not results.run["system"]:
        return []
    return list(filter(None, (delay_errors(results, setting), returns(results, sample, setting))))
