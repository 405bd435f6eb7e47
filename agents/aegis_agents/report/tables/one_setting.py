"""The tables of one setting."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.results.presentation import HIGHER, RETURN, is_built_in_metric
from aegis_agents.benchmark.running import account, places
from aegis_agents.benchmark.running.recorder import LOST
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import BOUND, CEILING, REFERENCE
from aegis_agents.report.statistics import Estimate, Sample
from aegis_agents.report.wording.formats import UNDEFINED, Table, interval, number
from aegis_agents.report.wording.labels import (
    SIX_METRICS,
    cell,
    file_suffix,
    file_word,
    heading,
    in_a_sentence,
    label,
    setting_name,
)
from aegis_gym.simulation.metrics import METRICS

NO_SCORE = "A score is n/a where the bound's lead over aegis is within noise."
OFFLOADING_NOTE = "Energy and accuracy are means over admitted tasks; shares are of all tasks."


def intervals(results: Results) -> str:
    runs = {name: results.finished_runs(name) for name in results.policies}
    several = [f"{name} has {count} runs" for name, count in runs.items() if count > 1]
    if several:
        return f"Mean ± half-width of the 95% interval over seeds and runs ({', '.join(several)})."
    return "Mean ± half-width of the two-sided 95% Student-t interval over seeds."


def wide(metric: str, value: Estimate) -> dict[str, float]:
    return {f"{metric}_{name}": part for name, part in asdict(value).items() if name != "infinite"}


def having(results: Results, metric: str) -> list[str]:
    """The policies that have this metric. The bound has a return and nothing else."""
    if metric == RETURN or not results.has(BOUND):
        return results.policies
    return [name for name in results.policies if name != BOUND]


def has_column(results: Results, metric: str) -> bool:
    """A folder from an earlier version lacks the later built-in columns."""
    return metric in results.run["further_metrics"] and is_built_in_metric(results.run, metric)


def with_metrics(results: Results) -> list[str]:
    return having(results, "tir")


def change_name(results: Results, metric: str) -> str:
    """What a relative difference is called. A gain is better if it is positive."""
    return "gain" if results.directions[metric] == HIGHER else "change"


def missing_seeds(
    results: Results, sample: Sample, setting: Setting, policies: Sequence[str]
) -> list[str]:
    """A sentence on each of the policies that did not finish every seed."""
    count = results.run["seeds"]["count"]
    return [
        f"{policy} finished only {played} of {count} seeds."
        for policy in policies
        if (played := sample.mean(policy, setting, RETURN).seeds) < count
    ]


def omissions(
    results: Results, sample: Sample, setting: Setting, metrics: Sequence[str]
) -> list[str]:
    """Sentences on the seeds that a setting's means leave out, and on those that are infinite."""
    count = results.run["seeds"]["count"]
    cases = defaultdict(list)
    sentences = missing_seeds(results, sample, setting, results.policies)
    for policy in with_metrics(results):
        undefined = defaultdict(list)
        for metric in metrics:
            if left_out := sample.mean(policy, setting, metric).left_out:
                undefined[left_out].append(label(metric))
        for left_out, labels in undefined.items():
            cases[left_out, ", ".join(labels)].append(policy)
        for metric in metrics:
            if infinite := sample.mean(policy, setting, metric).infinite:
                sentences.append(
                    f"{label(metric)}: infinite on {infinite} of {count} seeds for {policy}."
                )
    for (left_out, names), policies in cases.items():
        who = "every policy" if policies == with_metrics(results) else ", ".join(policies)
        sentences.append(f"{names}: undefined on {left_out} of {count} seeds, left out, for {who}.")
    return sentences


def _ranked_heading(metric: str) -> str:
    """A space keeps a headline such as "Over budget" apart from the table's other columns."""
    return label(metric) if metric == RETURN else f"{label(metric)} "


def _of_seeds(share: float, seeds: int) -> str:
    """As in "28/30". Ties and several training runs can give a fraction of a seed."""
    if not seeds:
        return UNDEFINED
    count = f"{share * seeds:.1f}".removesuffix(".0")
    return f"{count}/{seeds}"


def _note_on_beats(results: Results, metric: str) -> str:
    seeds = results.run["seeds"]["count"]
    lowest = 0.025 ** (1 / seeds)  # The lower end of the Clopper-Pearson interval for no loss.
    return (
        f"Beats: on how many seeds the {in_a_sentence(metric)} was {results.directions[metric]} "
        f"than that of {results.reference}, with a tie as half. Even for {seeds}/{seeds}, the 95% "
        f"interval of the probability of a win reaches down to {lowest:.1%}."
    )


def _ranking_row(
    results: Results, sample: Sample, setting: Setting, metric: str, policy: str
) -> tuple[dict[str, str], dict[str, Any]]:
    mean, over = (sample.mean(policy, setting, key) for key in (metric, "budget_violation"))
    budget, reference = results.budget(policy), results.reference
    cells = {"Policy": policy, "Budget": budget, _ranked_heading(metric): cell(mean, metric)}
    row = {"policy": policy, "budget": budget, **wide(metric, mean)}
    has_top = {
        top: metric == RETURN and results.has(REFERENCE) and results.has(top)
        for top in (BOUND, CEILING)
    }
    if reference:
        difference = sample.paired(policy, reference, setting, metric)
        change, name = (
            sample.change(policy, reference, setting, metric).mean,
            change_name(results, metric),
        )
        is_other = policy != reference
        cells[f"vs {reference}"] = cell(difference, metric, "+", like=mean) if is_other else ""
        cells[name.capitalize()] = number(change, "+.1%") if is_other else ""
        row |= wide("difference", difference) | {name: change}
    if has_top[CEILING]:
        row["share_of_gap"] = share = sample.score(policy, REFERENCE, CEILING, setting).mean
        if not has_top[BOUND]:
            cells["Of gap"] = number(share, ".0%") if policy != REFERENCE else ""
    row |= wide("budget_violation", over)
    if has_top[BOUND]:
        score = sample.score(policy, REFERENCE, BOUND, setting)
        cells["Score"] = interval(score, 2) if policy != REFERENCE and budget != "bound" else ""
        row |= wide("score", score)
    if reference:
        row["chance_of_beating"] = beats = sample.probability_of_beating(
            policy, reference, setting, metric
        )
        cells["Beats"] = (
            _of_seeds(beats, difference.seeds) if is_other and budget != "bound" else ""
        )
    cells["Over budget"] = number(over.mean, ".1%") if policy in with_metrics(results) else ""
    return cells, row


def ranking(results: Results, sample: Sample, setting: Setting, metric: str) -> Table:
    """The return or the headline, and each policy's difference from the reference."""
    rows = [_ranking_row(results, sample, setting, metric, one) for one in having(results, metric)]
    shown, data = (pd.DataFrame(some) for some in zip(*rows, strict=True))
    caption, direction = [intervals(results)], results.directions[metric]
    if metric != RETURN:
        caption.append(f"{direction.capitalize()} is better.")
    caption += omissions(results, sample, setting, [metric])
    if reference := results.reference:
        caption.append(f"The difference from {reference} is paired by seed.")
        caption.append(_note_on_beats(results, metric))
    if results.has(BOUND) and metric == RETURN:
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
    name = file_word(results, metric) + file_suffix(results, setting)
    title = f"{label(metric)}: {setting_name(results, setting)}"
    return Table(name, title, " ".join(caption), shown, data, text_columns=2, is_main=True)


def of_metrics(
    results: Results,
    sample: Sample,
    setting: Setting,
    metrics: Sequence[str],
    *,
    name: str,
    title: str,
    base: str | None = None,
) -> Table:
    """The metrics, or their paired differences from `base`."""
    shown, data = [], []
    for policy in (one for one in with_metrics(results) if one != base):
        cells = {"Policy": policy, "Budget": results.budget(policy)}
        row: dict[str, object] = {"policy": policy, "budget": results.budget(policy)}
        for metric in metrics:
            if base:
                value = sample.paired(policy, base, setting, metric)
            else:
                value = sample.mean(policy, setting, metric)
            cells[heading(metric)] = cell(value, metric, "+" if base else "")
            row |= wide(metric, value)
        shown.append(cells)
        data.append(row)
    noted = METRICS if metrics is SIX_METRICS else metrics
    return Table(
        f"{name}{file_suffix(results, setting)}",
        f"{title}: {setting_name(results, setting)}",
        " ".join([intervals(results), *omissions(results, sample, setting, noted)]),
        pd.DataFrame(shown),
        pd.DataFrame(data),
        text_columns=2,
    )


def metrics(results: Results, sample: Sample, setting: Setting) -> Table:
    return of_metrics(results, sample, setting, SIX_METRICS, name="metrics", title="Metrics")


def _of_places(results: Results) -> list[str]:
    built_in = [
        one for one in results.run["further_metrics"] if is_built_in_metric(results.run, one)
    ]
    return [one for one in built_in if one in places.METRICS or places.server_of(one) is not None]


def _is_of_a_model(results: Results, metric: str) -> bool:
    return places.model_of(metric) is not None and is_built_in_metric(results.run, metric)


def offloading(results: Results, sample: Sample, setting: Setting) -> Table:
    title = "Energy, accuracy, backlog and the share of tasks at each place"
    table = of_metrics(
        results, sample, setting, _of_places(results), name="offloading", title=title
    )
    return replace(table, caption=f"{table.caption} {OFFLOADING_NOTE}")


def of_setting(results: Results, sample: Sample, setting: Setting) -> list[Table]:
    others, reference = with_metrics(results), results.reference
    ranked = dict.fromkeys((results.headline, RETURN))
    tables = [ranking(results, sample, setting, one) for one in ranked if having(results, one)]
    if not others:
        return tables
    tables.append(metrics(results, sample, setting))
    if reference and len(others) > 1:
        title = f"Paired differences from {reference}"
        headline = [one for one in ranked if one not in (RETURN, *SIX_METRICS)]
        columns = (*headline, *SIX_METRICS) if headline else SIX_METRICS
        tables.append(
            of_metrics(
                results, sample, setting, columns, name="differences", title=title, base=reference
            )
        )
    if results.run["offloading"]:
        tables.append(offloading(results, sample, setting))
    elsewhere = _of_places(results)
    elsewhere += [name for name in results.run["further_metrics"] if _is_of_a_model(results, name)]
    if results.run["explain"]:
        elsewhere += account.metric_names(results.run["offloading"])
    if further := [one for one in results.run["further_metrics"] if one not in elsewhere]:
        title = "Latency of admitted tasks, fairness, cost and counts"
        table = of_metrics(results, sample, setting, further, name="latency", title=title)
        notes = [table.caption]
        if results.run["offloading"]:
            notes.append("The mean delay leaves out tasks that were sent into an outage.")
        if has_column(results, "repaired"):
            notes.append("Repaired: the share of a policy's requests that repair refused.")
        tables.append(replace(table, caption=" ".join(notes)))
    return tables
