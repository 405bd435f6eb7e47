"""The tables of a report."""

from collections import defaultdict
from dataclasses import asdict

import numpy as np
import pandas as pd

from aegis_agents.benchmark.results import Results, Setting
from aegis_agents.catalogue import CEILING, REFERENCE
from aegis_agents.report.formats import Table, interval, number
from aegis_agents.report.statistics import Estimate, Sample, favours
from aegis_agents.support.populations import PAPER_SETTINGS
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.metrics import METRICS

SIX_METRICS = ("tir", "apr", "ar", "dvbl", "rr", "nsda")
DIGITS = {"return": 0, "dvbl": 2}
TABLE_ONE_METRICS = ("tir", "apr", "dvbl", "rr", "nsda")
PAPER_TABLE_ONE = {
    "aegis-fixed-refill": (10, 0, 10, 10, 10),
    "aegis-no-budget": (0, 10, 0, 0, 0),
    "lyapunov-dpp": (0, 10, 0, 0, 1),
}
"""The counts printed in the paper's Table I, to set beside ours."""
_INTERVALS = "Mean ± half-width of the two-sided 95% Student-t interval over seeds."


def label(metric: str) -> str:
    return {"return": "Return", "budget_violation": "Over budget"}.get(metric, metric.upper())


def _cell(value: Estimate, metric: str, sign: str = "") -> str:
    return interval(value, DIGITS.get(metric, 3), sign)


def setting_name(setting: Setting) -> str:
    return f"{setting[0]} user{'s' * (setting[0] != 1)}, {setting[1]} resources"


def _suffix(results: Results, setting: Setting) -> str:
    return "" if len(results.settings) == 1 else f"-{setting[0]}-{setting[1]}"


def _wide(metric: str, value: Estimate) -> dict[str, float]:
    return {f"{metric}_{name}": part for name, part in asdict(value).items()}


def omissions(results: Results, sample: Sample, setting: Setting) -> list[str]:
    """Sentences on the seeds that a setting's means leave out."""
    count, cases = results.run["seeds"]["count"], defaultdict(list)
    sentences = []
    for policy in results.policies:
        if (played := sample.mean(policy, setting, "return").seeds) < count:
            sentences.append(f"{policy} finished only {played} of {count} seeds.")
        undefined = defaultdict(list)
        for metric in METRICS:
            if left_out := sample.mean(policy, setting, metric).left_out:
                undefined[left_out].append(label(metric))
        for left_out, metrics in undefined.items():
            cases[left_out, ", ".join(metrics)].append(policy)
    for (left_out, names), policies in cases.items():
        who = "every policy" if policies == results.policies else ", ".join(policies)
        sentences.append(f"{names}: undefined on {left_out} of {count} seeds, left out, for {who}.")
    return sentences


def returns(results: Results, sample: Sample, setting: Setting) -> Table:
    shown, data = [], []
    for policy in results.policies:
        mean, over = (sample.mean(policy, setting, key) for key in ("return", "budget_violation"))
        cells = {
            "Policy": policy,
            "Budget": results.budget(policy),
            "Return": _cell(mean, "return"),
        }
        row = {"policy": policy, "budget": results.budget(policy), **_wide("return", mean)}
        if REFERENCE in results.policies:
            difference = sample.paired(policy, REFERENCE, setting, "return")
            gain = sample.gain(policy, REFERENCE, setting)
            other = policy != REFERENCE
            cells["vs aegis"] = _cell(difference, "return", "+") * other
            cells["Gain"] = number(gain, "+.1%") * other
            row |= _wide("difference", difference) | {"gain": gain}
            if CEILING in results.policies:
                row["share_of_gap"] = share = sample.share_of_gap(
                    policy, REFERENCE, CEILING, setting
                )
                cells["Of gap"] = number(share, ".0%") * other
        shown.append(cells | {"Over budget": number(over.mean, ".1%")})
        data.append(row | _wide("budget_violation", over))
    caption = [_INTERVALS]
    if REFERENCE in results.policies:
        caption.append("The difference from aegis is paired by seed.")
    if CEILING in results.policies:
        caption.append("ceiling is a bound on the levels that knows the true world, not a policy.")
    if "Of gap" in shown[0]:
        caption.append("Of gap: the share of the way from aegis to it.")
    return Table(
        f"return{_suffix(results, setting)}",
        f"Return: {setting_name(setting)}",
        " ".join(caption),
        pd.DataFrame(shown),
        pd.DataFrame(data),
        text_columns=2,
    )


def metrics(results: Results, sample: Sample, setting: Setting, paired: bool = False) -> Table:
    """The six metrics, or their paired differences from AEGIS."""
    shown, data = [], []
    for policy in results.policies:
        if paired and policy == REFERENCE:
            continue
        cells = {"Policy": policy, "Budget": results.budget(policy)}
        row: dict[str, object] = {"policy": policy, "budget": results.budget(policy)}
        for metric in SIX_METRICS:
            if paired:
                value = sample.paired(policy, REFERENCE, setting, metric)
            else:
                value = sample.mean(policy, setting, metric)
            cells[label(metric)] = _cell(value, metric, "+" * paired)
            row |= _wide(metric, value)
        shown.append(cells)
        data.append(row)
    return Table(
        f"{'differences' if paired else 'metrics'}{_suffix(results, setting)}",
        f"{'Paired differences from aegis' if paired else 'Metrics'}: {setting_name(setting)}",
        " ".join([_INTERVALS, *omissions(results, sample, setting)]),
        pd.DataFrame(shown),
        pd.DataFrame(data),
        text_columns=2,
    )


def wins(sample: Sample, policy: str, other: str, metric: str, settings: list[Setting]) -> int:
    """The number of settings in which the paired interval favours `policy` over `other`."""
    return sum(favours(sample.paired(policy, other, one, metric), metric) for one in settings)


def _count(results: Results, sample: Sample, policy: str, other: str, metric: str) -> float:
    """`wins`, or NaN if no setting has an interval."""
    widths = [sample.paired(policy, other, one, metric).half_width for one in results.settings]
    return (
        np.nan if np.isnan(widths).all() else wins(sample, policy, other, metric, results.settings)
    )


def _is_the_papers_study(results: Results) -> bool:
    stored, default = results.run["scenario"], Scenario().model_dump(mode="json")
    same = all(
        value == default.get(key)
        for key, value in stored.items()
        if key not in ("n_users", "resources")
    )
    return (
        same
        and set(results.settings) == set(PAPER_SETTINGS)
        and results.run["seeds"]["count"] == 30
    )


def table_one(results: Results, sample: Sample) -> Table:
    shown, data = [], []
    for policy in (name for name in results.policies if name not in (REFERENCE, CEILING)):
        cells, row = {"Baseline": policy}, dict[str, object](baseline=policy)
        for k, metric in enumerate(TABLE_ONE_METRICS):
            ours = _count(results, sample, REFERENCE, policy, metric)
            theirs = PAPER_TABLE_ONE[policy][k] if policy in PAPER_TABLE_ONE else None
            cells[label(metric)] = number(ours, ".0f") + ("" if theirs is None else f" ({theirs})")
            row |= {metric: ours, f"{metric}_paper": theirs}
        shown.append(cells)
        data.append(row)
    caption = (
        f"In how many of the {len(results.settings)} setting(s) the paired 95% interval favours "
        "aegis over the baseline; the paper's counts are in brackets. The default budget "
        "values were fitted to that table, so agreement is calibration, not confirmation."
    )
    if not _is_the_papers_study(results):
        caption += " This run is not the paper's study, so the counts are not comparable."
    return Table("table-1", "The paper's Table I", caption, pd.DataFrame(shown), pd.DataFrame(data))


def ahead_of_aegis(results: Results, sample: Sample) -> Table:
    shown, data = [], []
    for policy in (name for name in results.policies if name != REFERENCE):
        counts = {
            m: _count(results, sample, policy, REFERENCE, m) for m in ("return", *SIX_METRICS)
        }
        cells = {label(metric): number(count, ".0f") for metric, count in counts.items()}
        shown.append({"Policy": policy, "Budget": results.budget(policy), **cells})
        data.append({"policy": policy, "budget": results.budget(policy), **counts})
    caption = (
        f"In how many of the {len(results.settings)} setting(s) the paired 95% interval favours "
        "the policy over aegis."
    )
    title = "Settings ahead of aegis"
    return Table("ahead", title, caption, pd.DataFrame(shown), pd.DataFrame(data), text_columns=2)


def decision_ms(results: Results) -> pd.DataFrame:
    """The median decision time, with a row for each policy and a column for each setting."""
    keys = ["policy", "n_users", "resources"]
    times = pd.DataFrame(results.records, columns=[*keys, "decision_ms"])
    medians = times.groupby(keys)["decision_ms"].median().to_dict()
    rows = [[medians.get((p, *one), np.nan) for one in results.settings] for p in results.policies]
    return pd.DataFrame(rows, results.policies, [f"{n} {regime}" for n, regime in results.settings])


def decision_times(results: Results) -> Table:
    times = decision_ms(results)
    return Table(
        "decision-time",
        "Decision time in ms",
        "The median time of one predict call on one observation, by users and resources. It was "
        "measured during the run, so it depends on the machine and on what else was running.",
        times.map(lambda ms: number(ms, ".3f")).reset_index(names="Policy"),
        times.reset_index(names="policy"),
    )


def is_compared(results: Results) -> bool:
    return REFERENCE in results.policies and bool(set(results.policies) - {REFERENCE, CEILING})


def across_settings(results: Results, sample: Sample) -> list[Table]:
    return (
        [table_one(results, sample), ahead_of_aegis(results, sample)]
        if is_compared(results)
        else []
    )


def of_setting(results: Results, sample: Sample, setting: Setting) -> list[Table]:
    tables = [returns(results, sample, setting), metrics(results, sample, setting)]
    return tables + (
        [metrics(results, sample, setting, paired=True)] if is_compared(results) else []
    )
