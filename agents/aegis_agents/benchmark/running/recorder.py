"""What a batch of episodes leaves behind: a record of each, and a row for each of its tasks."""

import gzip
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aegis_gym.simulation.dynamics import Outcome
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

Record = dict[str, Any]
"""One finished episode with its `metrics`, or a failed one with its `error`."""
FURTHER_METRICS = ("delay_mean_s", "delay_p95_s", "jain", "cost")
LOST = "lost_requests"
LATENESS = np.linspace(0, 2, 41)
"""A record has the share of admitted tasks whose delay is up to each of these deadlines."""
TASK_COLUMNS = (
    *("slot", "user", "weight", "data_bits", "cycles", "deadline_s", "bandwidth_hz", "compute_hz"),
    *("risk", "upload_s", "queue_s", "compute_s", "delay_s", "outcome"),
)


@dataclass(frozen=True)
class RecordingOptions:
    """What to make of each episode's tasks."""

    log_tasks: bool = False
    measures: Mapping[str, Callable[[Any], float]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.log_tasks or bool(self.measures)


def jain_index(values: Array) -> float:
    squares = float(np.sum(values**2))
    return float(values.sum() ** 2 / (values.size * squares)) if squares else math.nan


def _delays(delays_s: Array, deadlines_s: Array) -> tuple[float, float, list[float]]:
    """The mean, the 95th percentile and the shares by `LATENESS`."""
    if not delays_s.size:
        return math.nan, math.nan, []
    with np.errstate(invalid="ignore"):  # A dead channel's delay is infinite.
        high_s = np.nan_to_num(np.quantile(delays_s, 0.95), nan=math.inf, posinf=math.inf)
    within = np.sort(delays_s / deadlines_s).searchsorted(LATENESS, "right") / delays_s.size
    return float(delays_s.mean()), float(high_s), within.round(4).tolist()


class EpisodeRecorder:
    """Keeps the slots of a simulator's episodes as they are played."""

    def __init__(self, simulator: Simulator, recording: RecordingOptions) -> None:
        self._simulator, self._recording, self._slot = simulator, recording, 0
        scenario = simulator.scenario
        shape = simulator.num_envs, scenario.n_slots, scenario.n_users
        names = ("delay_s", *(("bandwidth_hz", "compute_hz", "risk") * bool(recording)))
        self._kept = {name: np.zeros(shape) for name in names} | {"on_time": np.zeros(shape, bool)}
        self._budget = np.zeros(shape[:2])

    def add(self, out: Outcome) -> None:
        for name, kept in self._kept.items():
            kept[:, self._slot] = getattr(out, name)
        self._budget[:, self._slot] = out.budget.sum(axis=1)
        self._slot += 1

    def _tasks(self, env: int) -> Any:
        import pandas as pd

        world, kept = self._simulator.world(env), {k: one[env] for k, one in self._kept.items()}
        slot, user = at = np.nonzero(world.active[:-1])
        admitted = kept["delay_s"][at] > 0
        if_admitted = np.where(admitted, 1.0, np.nan)
        queue_s = if_admitted * world.load_cycles[slot + 1] / self._simulator.model.total_compute_hz
        compute_s = world.cycles[at] / (if_admitted * kept["compute_hz"][at])
        delay_s = if_admitted * kept["delay_s"][at]
        columns = (
            *(slot + 1, user, world.weight[user]),
            *(one[at] for one in (world.data_bits, world.cycles, world.deadline_s)),
            *(kept["bandwidth_hz"][at], kept["compute_hz"][at], if_admitted * kept["risk"][at]),
            *(delay_s - queue_s - compute_s, queue_s, compute_s, delay_s),
            np.array(["rejected", "late", "on time"])[1 * admitted + kept["on_time"][at]],
        )
        return pd.DataFrame(dict(zip(TASK_COLUMNS, columns, strict=True)))

    def record(self, env: int, row_start: str) -> Record:
        """`row_start` is what each of its rows of tasks begins with, as CSV."""
        simulator, delays_s = self._simulator, self._kept["delay_s"][env]
        world, admitted = simulator.world(env), delays_s > 0
        mean_s, high_s, within = _delays(delays_s[admitted], world.deadline_s[:-1][admitted])
        arrived, served = world.active[:-1].sum(axis=0), self._kept["on_time"][env].sum(axis=0)
        fairness = jain_index(served[arrived > 0] / arrived[arrived > 0])
        further = mean_s, high_s, fairness, float(simulator.state.tally["risk"][env])
        metrics = simulator.metrics(env) | dict(zip(FURTHER_METRICS, further, strict=True))
        metrics[LOST] = world.lost_requests.item()
        record = {
            "metrics": metrics,
            "stress": world.stress_span.tolist(),
            "slot_tir": simulator.state.slot_tir[env].round(4).tolist(),
            "slot_budget": (self._budget[env] / arrived.size).round(4).tolist(),
            "delay_cdf": within,
        }
        if self._recording:
            tasks = self._tasks(env)
            for name, measure in self._recording.measures.items():
                metrics[name] = float(measure(tasks.copy()))
            if self._recording.log_tasks:
                lines = tasks.to_csv(header=False, index=False).splitlines()
                text = "".join(f"{row_start},{line}\n" for line in lines)
                record["tasks"] = gzip.compress(text.encode(), 4, mtime=0)
        return record


def return_alone(value: float, stress: list[int]) -> Record:
    """The record of a bound that plays no episode."""
    metrics = dict.fromkeys(METRICS, math.nan) | {"return": value}
    return {"metrics": metrics, "stress": stress, "slot_tir": [], "slot_budget": []}
