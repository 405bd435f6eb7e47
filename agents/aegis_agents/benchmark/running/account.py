"""The account of an episode: all offered reward, split into what was earned and what was lost."""

from typing import Any, NamedTuple

import numpy as np

from aegis_agents.benchmark.running.alternatives import FACTS, ROLES, fill_alternatives
from aegis_agents.benchmark.running.causes import (
    CAUSES,
    ON_TIME,
    History,
    fill_causes,
    fill_predictions,
)
from aegis_gym.encoding.options import OptionSet
from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import Outcome, as_requests
from aegis_gym.model.capacity import BANDWIDTH, COMPUTE
from aegis_gym.model.constants import REJECTED
from aegis_gym.model.requests import BANDWIDTH_HZ, COMPUTE_HZ, PLACE, VARIANT, no_requests
from aegis_gym.scenario.sections import Reward
from aegis_gym.support.compiling import Array

OFFERED = "offered"
USE = ("bandwidth_used", "compute_used")
LOSSES = (*(f"lost_{cause}" for cause in CAUSES), "lost_accuracy", "lost_energy")
"""The last two are only for offloading."""
PERIODS = ("before", "during", "after")
"""Of the stress."""
TASK_COLUMNS = (
    *("cause", "budget", "asked_place", "asked_variant", "asked_bandwidth_hz", "asked_compute_hz"),
    *("repaired", "predicted_delay_s", "predicted_risk"),
)


def losses(offloading: bool) -> tuple[str, ...]:
    return LOSSES if offloading else LOSSES[: len(CAUSES)]


def metric_names(offloading: bool) -> tuple[str, ...]:
    return OFFERED, *losses(offloading), *USE


class _Settled(NamedTuple):
    """One episode, with a row for each slot."""

    causes: Array
    used_hz: Array
    predictions: Array | None


class AccountRecorder:
    """`reward` is the one that the episodes are judged by."""

    def __init__(self, episodes: Episodes, reward: Reward) -> None:
        self._episodes = episodes
        self._reward = reward
        scenario = episodes.scenario
        envs, slots, users = shape = episodes.num_envs, scenario.n_slots, scenario.n_users
        self._history = History(
            asked=no_requests(*shape),
            granted=no_requests(*shape),
            on_time=np.zeros(shape, bool),
            budget=np.full((envs, slots + 1, users), episodes.constants.max_budget),
            backlog_cycles=np.zeros((envs, slots + 1, scenario.servers.count)),
        )
        self._energy_j = np.zeros(shape[:2])
        self._settled = list[_Settled]()

    def add(self, slot: int, requests: Array, out: Outcome, rows: slice) -> None:
        history = self._history
        history.asked[:, slot] = requests
        history.granted[:, slot] = as_requests(out, rows)
        history.on_time[:, slot] = out.on_time[rows]
        history.budget[:, slot + 1] = out.budget[rows]
        history.backlog_cycles[:, slot + 1] = out.backlog_cycles[rows]
        self._energy_j[:, slot] = out.energy_j[rows].sum(axis=1)

    def _history_of(self, env: int) -> History:
        return History._make(field[env] for field in self._history)

    def settle(self, with_predictions: bool) -> None:
        """It calls the user's functions, so it waits until the episodes have ended. It then cannot
        change them, even if a function has a state."""
        episodes = self._episodes
        constants = episodes.constants
        options = OptionSet(episodes.scenario)
        _envs, slots, users = self._history.on_time.shape
        room = np.empty((2, options.count))
        for env in range(episodes.num_envs):
            history = self._history_of(env)
            causes = np.zeros((slots, users), np.int8)
            used_hz = np.zeros((slots, constants.n_servers, 2))
            fill_causes(
                constants, options.arrays, episodes.worlds, env, history, room, used_hz, causes
            )
            predictions = np.empty((slots, users, 2)) if with_predictions else None
            if predictions is not None:
                fill_predictions(constants, episodes.worlds, env, history, predictions)
            self._settled.append(_Settled(causes, used_hz, predictions))

    def alternatives(self, env: int, n_slots: int, n_users: int) -> Array:
        """The `FACTS` of each task's `ROLES`, for the first slots and users. They are NaN where a
        task has no such option. Like `settle`, which comes first, it calls the user's functions."""
        episodes = self._episodes
        options = OptionSet(episodes.scenario)
        active = episodes.world(env).active[:-1]
        history = self._history_of(env)
        history = history._replace(asked=np.where(active[..., None], history.asked, 0.0))
        has_failed = self._settled[env].causes[:n_slots, :n_users] != ON_TIME
        failed = np.ascontiguousarray(np.argwhere(has_failed))
        of_failed = np.full((len(failed), len(ROLES), len(FACTS)), np.nan)
        fill_alternatives(
            episodes.constants,
            options.arrays,
            episodes.worlds,
            env,
            history,
            failed,
            np.empty((2, options.count)),
            self._settled[env].used_hz.copy(),
            of_failed,
        )
        facts = np.full((*has_failed.shape, len(ROLES), len(FACTS)), np.nan)
        facts[has_failed] = of_failed
        return facts

    def _by_slot(self, env: int) -> Array:
        """A row for what was offered and for each of `LOSSES`."""
        world = self._episodes.world(env)
        causes = self._settled[env].causes
        accuracy = self._episodes.constants.accuracy[
            self._history.granted[env, ..., VARIANT].astype(int)
        ]
        shares = [world.active[:-1], *(causes == 1 + k for k in range(len(CAUSES)))]
        shares.append(self._history.on_time[env] * (1 - accuracy))
        price = 0.0 if self._reward.function else self._reward.energy_price_per_j
        return np.array([*(share @ world.weight for share in shares), price * self._energy_j[env]])

    def fields(self, env: int) -> tuple[dict[str, float], dict[str, Any]]:
        """The episode's metrics, and the same for each period if it has stress."""
        by_slot = self._by_slot(env)
        names = (OFFERED, *LOSSES)
        constants = self._episodes.constants
        used_hz = self._settled[env].used_hz.mean(axis=0)
        totals_hz = constants.server_bandwidth_hz.sum(), constants.server_compute_hz.sum()
        values = *by_slot.sum(axis=1).tolist(), *(used_hz.sum(axis=0) / totals_hz).tolist()
        start, stop = self._episodes.world(env).stress_span
        parts = np.split(by_slot, [start - 1, stop - 1], axis=1) if start else []
        periods = {
            period: dict(zip(names, part.sum(axis=1).tolist(), strict=True))
            for period, part in zip(PERIODS, parts, strict=False)
        }
        return dict(zip((*names, *USE), values, strict=True)), periods

    def servers(self, env: int) -> dict[str, Array]:
        """For each slot and server, the shares that it granted and the backlog that was met."""
        constants = self._episodes.constants
        used_hz = self._settled[env].used_hz
        return {
            "bandwidth": used_hz[..., BANDWIDTH] / constants.server_bandwidth_hz,
            "compute": used_hz[..., COMPUTE] / constants.server_compute_hz,
            "backlog_s": self._history.backlog_cycles[env, :-1] / constants.server_compute_hz,
        }

    def task_columns(self, env: int, slot: Array, user: Array) -> dict[str, Array]:
        history = self._history
        causes, _, predictions = self._settled[env]
        assert predictions is not None
        asked = history.asked[env, slot, user]
        granted = history.granted[env, slot, user]
        columns = (
            np.array(["", *CAUSES])[causes[slot, user]],
            history.budget[env, slot, user],
            *asked[:, [PLACE, VARIANT]].T.astype(int),
            *asked[:, [BANDWIDTH_HZ, COMPUTE_HZ]].T,
            (asked[:, PLACE] != REJECTED) & (granted[:, PLACE] == REJECTED),
            *predictions[slot, user].T,
        )
        return dict(zip(TASK_COLUMNS, columns, strict=True))
