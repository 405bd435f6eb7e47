"""Where each policy's reward went, in whole episodes and before, during and after the stress."""

from dataclasses import replace

import pandas as pd

from aegis_agents.benchmark.results.folder import Results, episodes_of
from aegis_agents.benchmark.running import account
from aegis_agents.benchmark.running.episode import setting_of
from aegis_agents.benchmark.settings import Setting
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.one_setting import of_metrics, with_metrics
from aegis_agents.report.wording.formats import Table

WHOLE = "whole episode"


def losses_of(results: Results) -> tuple[str, ...]:
    return account.losses(results.run["offloading"])


def is_return(results: Results, setting: Setting) -> bool:
    """False under a user's own reward, where the account is in weight."""
    changes = results.run["changes"][results.settings.index(setting)].get("reward") or {}
    return not (results.run["scenario"]["reward"] | changes).get("function")


def note_on_units(results: Results, setting: Setting) -> str:
    if is_return(results, setting):
        return "What was offered, less all losses, is the return."
    return "The account is in weight. It is not the return, since the reward is your own."


def samples_by_period(results: Results) -> dict[str, Sample]:
    """Of the main setting. It is empty if an episode has no stress."""
    main = [one for one in results.records if setting_of(one) == results.main_setting]
    if not (records := [one for one in main if "account" in one]):
        return {}
    samples = {}
    for period in account.PERIODS if all(one["account"] for one in records) else ():
        parts = [one | {"metrics": one["metrics"] | one["account"][period]} for one in records]
        samples[f"{period} stress"] = Sample(
            episodes_of(parts, results.run), list(results.run["columns"])
        )
    return samples


def tables_of(
    results: Results, sample: Sample, setting: Setting, with_use: bool = True
) -> list[Table]:
    """The account, and its differences from the reference."""
    if not (results.run["explain"] and with_metrics(results)):
        return []
    losses, reference, given = losses_of(results), results.reference, (results, sample, setting)
    columns = (account.OFFERED, *losses, *account.USE * with_use)
    table = of_metrics(*given, columns, name="account", title="Where the reward went")
    tables = [replace(table, caption=f"{table.caption} {note_on_units(results, setting)}")]
    if reference and len(with_metrics(results)) > 1:
        title = f"Losses minus those of {reference}"
        table = of_metrics(*given, losses, name="account-differences", title=title, base=reference)
        gap = "return" if is_return(results, setting) else "weight, which is not the return"
        note = f"Lower is better. A row is paired by seed, and adds up to the gap in {gap}."
        tables.append(replace(table, caption=f"{table.caption} {note}"))
    return tables


def by_period(results: Results, samples: dict[str, Sample]) -> list[Table]:
    """The same two tables, with a row for each period of each policy."""

    def joined(parts: list[pd.DataFrame], column: str) -> pd.DataFrame:
        for part, period in zip(parts, samples, strict=True):
            part.insert(2, column, period)
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)

    each = (
        tables_of(results, one, results.main_setting, with_use=False) for one in samples.values()
    )
    return [
        replace(
            parts[0],
            name=parts[0].name.replace("account", "account-by-period", 1),
            title=parts[0].title.replace(":", ", by period:", 1),
            shown=joined([one.shown for one in parts], "Period"),
            data=joined([one.data for one in parts], "period"),
            text_columns=3,
        )
        for parts in zip(*each, strict=True)
    ]
