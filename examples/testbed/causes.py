"""How much of the model's error each of its assumptions causes.

The model says: delay = device + upload + load + server time / share. The testbed measures the parts
of each real delay, so the difference splits into five terms that add up to it exactly.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from aegis_gym.model.constants import FIRST_SERVER

_TASK = ["seed", "slot", "user"]
_SAME_DELAY_S = 1e-5
ALL = "all together"


def tasks_at_server(task_log: Path, timings: Path) -> pd.DataFrame:
    """The log's tasks that the server answered, with the parts that the testbed has kept. A system
    does not know which policy plays, so the delay tells the policies' tasks apart."""
    tasks = pd.read_csv(task_log).query(f"place == {FIRST_SERVER} and delay_s < inf")
    if tasks.empty:
        return tasks
    parts = pd.read_json(timings, lines=True, precise_float=True).dropna(subset="share")
    joined = pd.merge_asof(
        tasks.sort_values("delay_s"),
        parts.drop(columns="variant").sort_values("delay_s"),
        on="delay_s",
        by=_TASK,
        direction="nearest",
        tolerance=_SAME_DELAY_S,
    )
    if joined["share"].isna().any():
        raise ValueError(f"{timings} lacks tasks of {task_log}, so the error cannot be split")
    return joined


def terms_of(tasks: pd.DataFrame) -> pd.DataFrame:
    """For each task and assumption, the seconds by which the real delay was longer."""
    held_to_share_s = tasks["own_s"] / tasks["share"]
    computing_s = tasks["own_s"] + tasks["behind_tasks_s"]
    at_server_s = computing_s + tasks["behind_background_s"]
    return pd.DataFrame(
        {
            "a task never gets more than its share": computing_s - held_to_share_s,
            "a task waits for all the background work": (
                tasks["behind_background_s"] - tasks["model_queue_s"]
            ),
            "a model always takes its profiled time": (
                tasks["device_s"] + held_to_share_s - tasks["model_compute_s"]
            ),
            "an upload takes its size over the rate": tasks["sent_s"] - tasks["model_upload_s"],
            "TCP, threads and the answer take no time": (
                tasks["replied_s"] - tasks["sent_s"] - at_server_s
            ),
        }
    )


def error_by_assumption(tasks: pd.DataFrame) -> pd.DataFrame:
    """Errors are shares of the measured delay, as in the report."""
    terms_s = terms_of(tasks)
    terms_s[ALL] = tasks["delay_s"] - tasks["model_delay_s"]
    shares = terms_s.div(tasks["delay_s"], axis=0)
    return pd.DataFrame(
        {
            "mean_ms": 1000 * terms_s.mean(),
            "median_error_alone": shares.abs().median(),
            "median_error_without": np.abs(shares.rsub(shares[ALL], axis=0)).median(),
        }
    ).rename_axis("assumption")
