"""The tables of one setting."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.running.recorder import LOST
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import BOUND, CEILING, REFERENCE
from aegis_agents.report.formats import Table, interval, number
from aegis_agents.report.labels import SIX_METRICS, cell, file_suffix, label, setting_name
from aegis_agents.report.statistics import Estimate, Sample
from aegis_gym.simulation.metrics import METRICS

NO_SCORE = "A score is n/a where the bound's lead over aegis is within noise."


def intervals(results: Results) -> str:
    runs = {name: results.finished_runs(name) for name in results.policies}
    several = [f"{name} has {count} runs" for name, count in runs.items() if count > 1]
    if several:
        return f"Mean ± half-width of the 95% interval over seeds and runs ({', '.join(several)})."
    return "Mean ± half-width of the two-sided 95% Student-t interval over seeds."


def wide(metric: str, value: Estimate) -> dict[str, float]:
    return {f"{metric}_{name}": part for name, part in asdict(value).items()}


def with_metrics(results: Results) -> list[str]:
    """The bound has a return and nothing else."""
    return [name for name in results.policies if not (name == BOUND and results.has(BOUND))]


def omissions(
    results: Results, sample: Sample, setting: Setting, metrics: Sequence[str]
) -> list[str]:
    """Sentences on the seeds that a setting's means leave out."""
    count, cases, sentences = results.run["seeds"]["count"], defaultdict(list), []
    for policy in results.policies:
        if (played := sample.mean(policy, setting, "return").seeds) < count:
            sentences.append(f"{policy} finished only {played} of {count} seeds.")
    for policy in with_metrics(results):
        undefined = defaultdict(list)
        for metric in metrics:
            if left_out := sample.mean(policy, setting, metric).left_out:
                undefined[left_out].append(label(metric))
        for left_out, labels in undefined.items():
            cases[left_out, ", ".join(labels)].append(policy)
    for (left_out, names), policies in cases.items():
        who = "every policy" if policies == with_metrics(results) else ", ".join(policies)
        sentences.append(f"{names}: undefined on {left_out} of {count} seeds, left out, for {who}.")
    return sentences


def _return_row(
    results: Results, sample: Sample, setting: Setting, policy: str
) -> tuple[dict[str, str], dict[str, Any]]:
    mean, over = (sample.mean(policy, setting, key) for key in ("return", "budget_violation"))
    budget, reference = results.budget(policy), results.reference
    cells = {"Policy": policy, "Budget": budget, "Return": cell(mean, "return")}
    row = {"policy": policy, "budget": budget, **wide("return", mean)}
    if reference:
        difference = sample.paired(policy, reference, setting, "return")
        gain = sample.gain(policy, reference, setting)
        cells[f"vs {reference}"] = cell(difference, "return", "+") * (policy != reference)
        cells["Gain"] = number(gain, "+.1%") * (policy != reference)
        row |= wide("difference", difference) | {"gain": gain}
    if results.has(REFERENCE) and results.has(CEILING):
        row["share_of_gap"] = share = sample.score(policy, REFERENCE, CEILING, setting).mean
        if not results.has(BOUND):
            cells["Of gap"] = number(share, ".0%") * (policy != REFERENCE)
    row |= wide("budget_violation", over)
    if results.has(REFERENCE) and results.has(BOUND):
        score = sample.score(policy, REFERENCE, BOUND, setting)
        cells["Score"] = interval(score, 2) * (policy != REFERENCE and budget != "bound")
        row |= wide("score", score)
    if reference:
        row["chance_of_beating"] = chance = sample.chance_of_beating(policy, reference, setting)
        cells["Beats"] = number(chance, ".0%") * (policy != reference and budget != "bound")
    return cells | {
        "Over budget": number(over.mean, ".1%") * (policy in with_metrics(results))
    }, row


def returns(results: Results, sample: Sample, setting: Setting) -> Table:
    rows = [_return_row(results, sample, setting, policy) for policy in results.policies]
    shown, data = (pd.DataFrame(some) for some in zip(*rows, strict=True))
    caption = [intervals(results)]
    if reference := results.reference:
        caption.append(
            f"The difference from {reference} is paired by seed. Beats: the chance of a higher "
            "return than it in one world."
        )
    if results.has(BOUND):
        caption.append("No unmarked policy that keeps the budget can average more than bound.")
    if "Score" in shown:
        caption.append("Score: 0 at aegis and 1 at bound.")
        if data["score_mean"].isna().any():
            caption.append(NO_SCORE)
    if results.has(CEILING):
        caption.append("ceiling knows the true world and ignores the budget; it is not a policy.")
    if "Of gap" in shown:
        caption.append("Of gap: the share of the way from aegis to it.")
    if LOST in results.run["further_metrics"] and with_metrics(results):
        lost = sample.mean(with_metrics(results)[0], setting, LOST).mean
        caption.append(f"In a mean episode, {lost:.1f} requests found every user busy.")
    name, title = (
        f"return{file_suffix(results, setting)}",
        f"Return: {setting_name(results, setting)}",
    )
    return Table(name, title, " ".join(caption), shown, data, text_columns=2)


def _of_metrics(
    results: Results,
    sample: Sample,
    setting: Setting,
    names: tuple[str, str],
    metrics: Sequence[str],
    base: str | None = None,
) -> Table:
    """The metrics, or their paired differences from `base`."""
    shown, data = [], []
    for policy in (name for name in with_metrics(results) if name != base):
        cells = {"Policy": policy, "Budget": results.budget(policy)}
        row: dict[str, object] = {"policy": policy, "budget": results.budget(policy)}
        for metric in metrics:
            if base:
                value = sample.paired(policy, base, setting, metric)
            else:
                value = sample.mean(policy, setting, metric)
            cells[label(metric)] = cell(value, metric, "+" * bool(base))
            row |= wide(metric, value)
        shown.append(cells)
        data.append(row)
    noted = METRICS if metrics is SIX_METRICS else metrics
    return Table(
        f"{names[0]}{file_suffix(results, setting)}",
        f"{names[1]}: {setting_name(results, setting)}",
        " ".join([intervals(results), *omissions(results, sample, setting, noted)]),
        pd.DataFrame(shown),
        pd.DataFrame(data),
        text_columns=2,
    )


def metrics(results: Results, sample: Sample, setting: Setting) -> Table:
    return _of_metrics(results, sample, setting, ("metrics", "Metrics"), SIX_METRICS)


def further(results: Results, sample: Sample, setting: Setting) -> Table:
    names = "latency", "Latency of admitted tasks, fairness and cost"
    return _of_metrics(results, sample, setting, names, results.run["further_metrics"])


def of_setting(results: Results, sample: Sample, setting: Setting) -> list[Table]:
    tables, others, reference = (
        [returns(results, sample, setting)],
        with_metrics(results),
        results.reference,
    )
    if others:
        tables.append(metrics(results, sample, setting))
    if reference and len(others) > 1:
        names = "differences", f"Paired differences from {reference}"
        tables.append(_of_metrics(results, sample, setting, names, SIX_METRICS, reference))
    if others and results.run["further_metrics"]:
        tables.append(further(results, sample, setting))
    return tables
