"""What a batch of episodes leaves behind: a record of each, and a row for each of its tasks."""

import gzip
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aegis_agents.benchmark.running import account, model_error, places
from aegis_agents.benchmark.running.replay import MAX_SLOTS, MAX_USERS, replay_of
from aegis_agents.support.escaping import csv_text
from aegis_agents.support.numbers import quantile
from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import Outcome, grants_in
from aegis_gym.model.constants import REJECTED, Constants, constants_of, parts_of
from aegis_gym.model.requests import PLACE
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import Reward
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.simulation.settle import fill_rewards
from aegis_gym.simulation.slot import Served
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.slots import measure, truth_of

Record = dict[str, Any]
"""One finished episode with its `metrics`, or a failed one with its `error`."""
FURTHER_METRICS = ("delay_mean_s", "delay_p95_s", "jain", "cost")
COUNTS = ("tasks", "repaired")
"""The tasks that arrived, and the share of the requests that repair refused."""
LOST = "lost_requests"
LATENESS = np.linspace(0, 2, 41)
"""A record has the share of admitted tasks whose delay is up to each of these deadlines."""
TASK_COLUMNS = (
    *("slot", "user", "weight", "data_bits", "cycles", "deadline_s", "bandwidth_hz", "compute_hz"),
    *("risk", "upload_s", "queue_s", "compute_s", "delay_s", "outcome"),
)
_IF_ADMITTED = ("risk", "upload_s", "queue_s", "compute_s", "delay_s")


@dataclass(frozen=True)
class RecordingOptions:
    """What to make of each episode's tasks."""

    log_tasks: bool = False
    measures: Mapping[str, Callable[..., float]] = field(default_factory=dict)
    offloading: bool = False
    """Whether any scenario of the study has it."""
    names_models: bool = False
    """Whether the variants of any scenario have names."""
    explain: bool = False
    on_system: bool = False
    """Whether the study runs on a real system."""
    replayed: tuple[Any, int] | None = None
    """The setting and the seed of the episodes that the replay shows."""

    @property
    def needs_tasks(self) -> bool:
        return self.log_tasks or bool(self.measures)

    @property
    def task_columns(self) -> tuple[str, ...]:
        return (
            *TASK_COLUMNS,
            *places.TASK_COLUMNS * self.offloading,
            *(places.MODEL_COLUMN,) * self.names_models,
            *account.TASK_COLUMNS * self.explain,
            *model_error.TASK_COLUMNS * self.on_system,
        )


def _measured(function: Callable[..., float], tasks: Any, scenario: Scenario) -> float:
    """A measure gets the scenario if it has a second parameter with no default."""
    try:
        _tasks, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It does not say what it takes.
        others = []
    for parameter in others:
        if parameter.default is not parameter.empty:
            continue
        if parameter.kind is parameter.KEYWORD_ONLY:
            return function(tasks, **{parameter.name: scenario})
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            return function(tasks, scenario)
    return function(tasks)


def jain_index(values: Array) -> float:
    squares = float(np.sum(values**2))
    return float(values.sum() ** 2 / (values.size * squares)) if squares else math.nan


def _delays(delays_s: Array, deadlines_s: Array) -> tuple[float, float, list[float]]:
    """The mean, the 95th percentile and the shares by `LATENESS`."""
    if not delays_s.size:
        return math.nan, math.nan, []
    within = np.sort(delays_s / deadlines_s).searchsorted(LATENESS, "right") / delays_s.size
    return float(delays_s.mean()), quantile(delays_s, 0.95), within.round(4).tolist()


@lean_kernel
def _judge(
    constants: Constants, worlds: WorldArrays, slot: int, out: Outcome, first: int, rewards: Array
) -> None:
    for env in range(len(rewards)):
        row = first + env
        tasks, _estimate = measure(worlds, env, slot)
        grants = grants_in(out, row, out.risk[:0])  # A reward does not read `used_hz`.
        served = Served(
            out.delay_s[row], out.energy_j[row], truth_of(worlds, env, slot).load_cycles
        )
        fill_rewards(constants, tasks, grants, served, rewards[env])


class EpisodeRecorder:
    """Keeps the slots of episodes as they are played. If the policy decides by a reward of its own,
    `judged_by` is the one that counts."""

    def __init__(
        self, episodes: Episodes, recording: RecordingOptions, judged_by: Reward | None = None
    ) -> None:
        self._episodes = episodes
        self._recording = recording
        self._slot = 0
        self._scenario = scenario = episodes.scenario
        shape = episodes.num_envs, scenario.n_slots, scenario.n_users
        names = ["delay_s", "on_time"]
        if recording.needs_tasks or recording.replayed:
            names += ["bandwidth_hz", "compute_hz", *_IF_ADMITTED]
        self._kept = {name: np.zeros(shape, bool if name == "on_time" else float) for name in names}
        self._budget = np.zeros(shape[:2])
        self._asked = np.zeros(shape, bool)
        has_places = recording.offloading or recording.names_models
        self._places = places.PlaceRecorder(episodes) if has_places else None
        self._errors = model_error.ErrorRecorder(episodes) if recording.on_system else None
        self._judge = None
        self._rewards = np.zeros(shape[:2])
        if judged_by is not None:
            self._scenario = scenario.replace(reward=judged_by)
            self._judge = constants_of(self._scenario)
        reward = self._scenario.reward
        self._account = account.AccountRecorder(episodes, reward) if recording.explain else None
        self._alternatives: dict[int, Array] = {}

    def add(self, requests: Array, out: Outcome, rows: slice) -> None:
        """A `Listener` of the episodes."""
        for name, kept in self._kept.items():
            kept[:, self._slot] = getattr(out, name)[rows]
        self._budget[:, self._slot] = out.budget[rows].sum(axis=1)
        self._asked[:, self._slot] = requests[..., PLACE] != REJECTED
        if self._places:
            self._places.add(self._slot, out, rows)
        if self._errors:
            self._errors.add(self._slot, out, rows.start)
        if self._account:
            self._account.add(self._slot, requests, out, rows)
            self._rewards[:, self._slot] = out.reward[rows]
        if self._judge is not None:
            for part in parts_of(self._judge):
                part.refresh()
            rewards = np.empty(requests.shape[:2])
            _judge(self._judge, self._episodes.worlds, self._slot, out, rows.start, rewards)
            self._rewards[:, self._slot] = rewards.sum(axis=1)
        self._slot += 1

    def finish(self, replayed: Sequence[int]) -> None:
        """Call it after the last slot, while the episodes' copies of the user's code are open.
        `replayed` has the episodes whose `replay` will be needed."""
        if not self._account:
            return
        self._account.settle(self._recording.needs_tasks or bool(replayed))
        for env in replayed:
            self._alternatives[env] = self._account.alternatives(env, MAX_SLOTS, MAX_USERS)

    def _tasks(self, env: int) -> Any:
        import pandas as pd

        world = self._episodes.world(env)
        kept = {name: values[env] for name, values in self._kept.items()}
        slot, user = at = np.nonzero(world.active[:-1])
        admitted = kept["delay_s"][at] > 0
        columns = {
            "slot": slot + 1,
            "user": user,
            "weight": world.weight[user],
            **{name: getattr(world, name)[at] for name in ("data_bits", "cycles", "deadline_s")},
            **{name: kept[name][at] for name in ("bandwidth_hz", "compute_hz")},
            **{name: np.where(admitted, kept[name][at], np.nan) for name in _IF_ADMITTED},
            "outcome": np.select([kept["on_time"][at], admitted], ["on time", "late"], "rejected"),
            **(self._places.task_columns(env, slot, user) if self._places else {}),
            **(self._account.task_columns(env, slot, user) if self._account else {}),
            **(self._errors.task_columns(slot, user) if self._errors else {}),
        }
        return pd.DataFrame({name: columns[name] for name in self._recording.task_columns})

    def record(self, env: int, row_start: str, measures: Mapping[str, Any]) -> Record:
        """`row_start` is what each of its rows of tasks begins with, as CSV."""
        episodes = self._episodes
        delays_s = self._kept["delay_s"][env]
        world = episodes.world(env)
        admitted = delays_s > 0
        mean_s, high_s, within = _delays(delays_s[admitted], world.deadline_s[:-1][admitted])
        if self._places:  # A task that was sent into an outage never ends.
            ending = admitted & ~self._places.sent_into_outage(env)
            mean_s = float(delays_s[ending].mean()) if ending.any() else math.nan
        arrived = world.active[:-1].sum(axis=0)
        served = self._kept["on_time"][env].sum(axis=0)
        fairness = jain_index(served[arrived > 0] / arrived[arrived > 0])
        further = mean_s, high_s, fairness, float(episodes.ledgers.tally["risk"][env])
        metrics = episodes.metrics(env) | dict(zip(FURTHER_METRICS, further, strict=True))
        asked = self._asked[env] & world.active[:-1]
        repaired = (asked & ~admitted).sum() / asked.sum() if asked.any() else math.nan
        metrics |= {
            LOST: world.lost_requests.item(),
            "tasks": int(arrived.sum()),
            "repaired": float(repaired),
        }
        if self._judge is not None:
            metrics["return"] = float(self._rewards[env].sum())
        record = {
            "metrics": metrics,
            "stress": world.stress_span.tolist(),
            "slot_tir": episodes.ledgers.slot_tir[env].round(4).tolist(),
            "slot_budget": (self._budget[env] / arrived.size).round(4).tolist(),
            "delay_cdf": within,
        }
        if self._places:
            metrics |= self._places.metrics(env)
            record |= self._places.series(env)
        if self._account:
            found, record["account"] = self._account.fields(env)
            metrics |= found
        if self._errors:
            found, record["measured_tasks"] = self._errors.fields()
            metrics |= found
        if self._recording.needs_tasks:
            tasks = self._tasks(env)
            for name, function in measures.items():
                metrics[name] = float(_measured(function, tasks.copy(), self._scenario))
            if self._recording.log_tasks:
                if self._recording.names_models:
                    tasks[places.MODEL_COLUMN] = tasks[places.MODEL_COLUMN].map(csv_text)
                lines = tasks.to_csv(header=False, index=False).splitlines()
                text = "".join(f"{row_start},{line}\n" for line in lines)
                record["tasks"] = gzip.compress(text.encode(), 4, mtime=0)
        return record

    def replay(self, env: int) -> dict[str, Any]:
        assert self._account
        servers = self._account.servers(env)
        return replay_of(
            self._episodes,
            env,
            self._tasks(env),
            self._alternatives[env],
            self._rewards[env],
            servers,
        )


def record_of_bound(value: float, stress: list[int]) -> Record:
    """The record of a bound that plays no episode."""
    metrics = dict.fromkeys(METRICS, math.nan) | {"return": value}
    return {"metrics": metrics, "stress": stress, "slot_tir": [], "slot_budget": []}
