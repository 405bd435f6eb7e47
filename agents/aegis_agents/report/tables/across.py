"""The tables that span a run's settings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.running.episode import setting_of
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import REFERENCE
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.one_setting import change_name, having, intervals, wide
from aegis_agents.report.wording.formats import Table, number, percent
from aegis_agents.report.wording.labels import (
    SIX_METRICS,
    cell,
    counted,
    file_word,
    heading,
    label,
    quantities,
    short_name,
)
from aegis_agents.report.wording.quantities import lower_first
from aegis_agents.support.populations import PAPER_SETTINGS
from aegis_gym.scenario import Scenario

TABLE_ONE_METRICS = ("tir", "apr", "dvbl", "rr", "nsda")
PAPER_TABLE_ONE = {
    "aegis-fixed-refill": (10, 0, 10, 10, 10),
    "aegis-no-budget": (0, 10, 0, 0, 0),
    "lyapunov-dpp": (0, 10, 0, 0, 1),
}
"""The counts printed in the paper's Table I, to set beside ours."""


def wins(sample: Sample, policy: str, other: str, metric: str, settings: Sequence[Setting]) -> int:
    """The number of settings in which the paired interval favours `policy` over `other`."""
    return sum(
        sample.favours(sample.paired(policy, other, one, metric), metric) for one in settings
    )


def _count(results: Results, sample: Sample, policy: str, other: str, metric: str) -> float:
    """`wins`, or NaN if no setting has an interval."""
    differences = [sample.paired(policy, other, one, metric) for one in results.settings]
    if all(np.isnan(one.half_width) and not one.infinite for one in differences):
        return np.nan
    return sum(sample.favours(one, metric) for one in differences)


def _is_the_papers_study(results: Results) -> bool:
    stored, default = results.run["scenario"], Scenario().model_dump(mode="json")
    same = all(
        one == default.get(k) for k, one in stored.items() if k not in ("n_users", "resources")
    )
    seeds = results.run["seeds"]["count"]
    return same and set(results.settings) == set(PAPER_SETTINGS) and seeds == 30


def _others(results: Results, reference: str) -> list[str]:
    return [name for name in results.policies_without_bounds if name != reference]


def table_one(results: Results, sample: Sample) -> Table | None:
    others = _others(results, REFERENCE)
    baselines = [name for name in results.run["policies"] if name in others and results.has(name)]
    if not baselines or not results.has(REFERENCE) or results.run["columns"]:
        return None
    shown, data = [], []
    for policy in baselines:
        cells, row = {"Baseline": policy}, dict[str, object](baseline=policy)
        for k, metric in enumerate(TABLE_ONE_METRICS):
            ours = _count(results, sample, REFERENCE, policy, metric)
            theirs = PAPER_TABLE_ONE[policy][k] if policy in PAPER_TABLE_ONE else None
            cells[label(metric)] = number(ours, ".0f") + ("" if theirs is None else f" ({theirs})")
            row |= {metric: ours, f"{metric}_paper": theirs}
        shown.append(cells)
        data.append(row)
    caption = (
        f"In how many of {counted(len(results.settings), 'setting')} the paired 95% interval "
        "favours aegis over the baseline; the paper's counts are in brackets. The default budget "
        "values were fitted to that table, so agreement is calibration, not confirmation."
    )
    if not _is_the_papers_study(results):
        caption += " This run is not the paper's study, so the counts are not comparable."
    return Table("table-1", "The paper's Table I", caption, pd.DataFrame(shown), pd.DataFrame(data))


def ahead(results: Results, sample: Sample) -> Table | None:
    if not (reference := results.reference) or not _others(results, reference):
        return None
    shown, data = [], []
    for policy in _others(results, reference):
        counts = {
            m: _count(results, sample, policy, reference, m)
            for m in dict.fromkeys((results.headline, "return", *SIX_METRICS))
        }
        cells = {heading(metric): number(count, ".0f") for metric, count in counts.items()}
        shown.append({"Policy": policy, "Budget": results.budget(policy), **cells})
        data.append({"policy": policy, "budget": results.budget(policy), **counts})
    caption = (
        f"In how many of {counted(len(results.settings), 'setting')} the paired 95% interval "
        f"favours the policy over {reference}."
    )
    title = f"Settings ahead of {reference}"
    return Table("ahead", title, caption, pd.DataFrame(shown), pd.DataFrame(data), text_columns=2)


def by_setting(results: Results, sample: Sample, metric: str) -> Table | None:
    """The CSV file has a row for each policy and setting, with the paired difference."""
    if len(results.settings) == 1 or not having(results, metric):
        return None
    shown, data, columns = [], [], ("n_users", "resources", *results.run["columns"])
    reference, name = results.reference, change_name(results, metric)
    for policy in having(results, metric):
        cells = {"Policy": policy, "Budget": results.budget(policy)}
        for setting in results.settings:
            mean = sample.mean(policy, setting, metric)
            text = cell(mean, metric)
            row = {
                "policy": policy,
                **dict(zip(columns, setting, strict=True)),
                **wide(metric, mean),
            }
            if reference:
                change = sample.change(policy, reference, setting, metric)
                row |= wide("difference", sample.paired(policy, reference, setting, metric))
                row |= {name: change.mean, f"{name}_half_width": change.half_width}
                if policy != reference and change.seeds:
                    text += f" ({percent(change)})"
            cells[f"{short_name(results, setting)} "] = text
            data.append(row)
        shown.append(cells)
    swept = quantities(results)
    along = [
        lower_first(swept[one].name) if one in swept else one for one in results.run["columns"]
    ]
    title = f"{label(metric)} by {', '.join(along) or 'users and resources'}"
    caption = intervals(results)
    if reference:
        caption += f" In brackets: the paired {name} against {reference}, with its 95% interval."
    caption = " ".join([caption, *results.run["notes"]])
    tables = pd.DataFrame(shown), pd.DataFrame(data)
    return Table(
        f"{file_word(results, metric)}-by-setting", title, caption, *tables, text_columns=2
    )


def decision_ms(results: Results) -> pd.DataFrame:
    """The median decision time, with a row for each policy and a column for each setting."""
    times: dict[tuple[str, Setting], list[float]] = {}
    for record in results.records:
        times.setdefault((record["policy"], setting_of(record)), []).append(record["decision_ms"])
    policies = results.policies_without_bounds
    rows = [[np.median(times.get((p, one), np.nan)) for one in results.settings] for p in policies]
    return pd.DataFrame(rows, policies, [short_name(results, one) for one in results.settings])


def decision_times(results: Results) -> Table | None:
    if not results.records or (times := decision_ms(results)).empty:
        return None
    raw = [short_name(results, one, raw=True) for one in results.settings]
    return Table(
        "decision-time",
        "Decision time in ms",
        "The median time to decide one slot from one observation. It was measured during the run, "
        "so it depends on the machine and on what else was running.",
        times.map(lambda ms: number(ms, ".3f")).reset_index(names="Policy", allow_duplicates=True),
        times.set_axis(raw, axis=1).reset_index(names="policy", allow_duplicates=True),
    )


def counts(results: Results, sample: Sample) -> list[Table]:
    return list(filter(None, (table_one(results, sample), ahead(results, sample))))
