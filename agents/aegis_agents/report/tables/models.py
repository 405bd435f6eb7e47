"""How often each policy chose each of the user's models."""

import pandas as pd

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.running.places import MODEL_SHARE
from aegis_agents.benchmark.settings import Setting
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.one_setting import intervals, wide, with_metrics
from aegis_agents.report.wording.formats import Table, interval
from aegis_agents.report.wording.labels import file_suffix, setting_name

NOTE = "Each cell is a share of the tasks that the policy admitted."


def chosen_models(results: Results, sample: Sample, setting: Setting) -> Table | None:
    """None if the setting's variants have no names. Its CSV file has a row for each policy and
    model, so that no name is a heading."""
    names = results.model_names(setting)
    shown, data = [], []
    for policy in with_metrics(results) if names else ():
        cells = {"Policy": policy, "Budget": results.budget(policy)}
        for number, name in enumerate(names):
            share = sample.mean(policy, setting, f"{MODEL_SHARE}{number}")
            cells[f"{name} "] = interval(share, 3)  # The space keeps it apart from our own columns.
            data.append({"policy": policy, "variant": number, "model": name} | wide("share", share))
        shown.append(cells)
    if not shown:
        return None
    caption = [intervals(results), NOTE]
    if any(row["share_left_out"] for row in data):
        caption.append("Seeds on which a policy admitted no task are left out.")
    return Table(
        f"models{file_suffix(results, setting)}",
        f"Models chosen: {setting_name(results, setting)}",
        " ".join(caption),
        pd.DataFrame(shown),
        pd.DataFrame(data),
        text_columns=2,
    )
