"""What an evaluation records of offloading: places, variants, energy and backlog."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import Outcome
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.world.arrays import GAIN_RANGE

METRICS = (
    *("energy_per_task_j", "accuracy", "backlog_s"),
    *("share_rejected", "share_device", "share_servers"),
)
"""Energy and accuracy are means over admitted tasks, and shares are of the tasks that arrived. The
backlog is a mean over slots and servers, in seconds of the server's compute."""
SERVER_SHARE = "share_server_"
MODEL_SHARE = "share_model_"
"""Of the admitted tasks. Only variants with names have it."""
TASK_COLUMNS = ("place", "variant", "accuracy", "energy_j", "backlog_s")
MODEL_COLUMN = "model"


def metric_names(scenarios: Iterable[Scenario]) -> list[str]:
    """`METRICS`, and each server's share if there are several."""
    n_servers = max(scenario.servers.count for scenario in scenarios)
    return [*METRICS, *(f"{SERVER_SHARE}{k}" for k in range(n_servers) if n_servers > 1)]


def model_shares(scenarios: Iterable[Scenario]) -> list[str]:
    n_models = max(len(scenario.variants.names or ()) for scenario in scenarios)
    return [f"{MODEL_SHARE}{k}" for k in range(n_models)]


def _number_after(prefix: str, metric: str) -> int | None:
    number = metric.removeprefix(prefix)
    return int(number) if number != metric and number.isdecimal() else None


def server_of(metric: str) -> int | None:
    """The server whose share of the tasks this is, if it is one."""
    return _number_after(SERVER_SHARE, metric)


def model_of(metric: str) -> int | None:
    """The same for a model."""
    return _number_after(MODEL_SHARE, metric)


def _ratio(part: Any, whole: Any) -> Array:
    return part / np.where(whole > 0, whole, np.nan)


class PlaceRecorder:
    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        scenario = episodes.scenario
        slots = episodes.num_envs, scenario.n_slots
        self._place, self._variant = np.zeros((2, *slots, scenario.n_users), np.int16)
        self._energy_j = np.zeros(self._place.shape)
        # Row k is the backlog that slot k meets.
        self._backlog_s = np.zeros((slots[0], slots[1] + 1, scenario.servers.count))

    def add(self, slot: int, out: Outcome, rows: slice) -> None:
        self._place[:, slot] = out.place[rows]
        self._variant[:, slot] = out.variant[rows]
        self._energy_j[:, slot] = out.energy_j[rows]
        compute_hz = self._episodes.constants.server_compute_hz
        self._backlog_s[:, slot + 1] = out.backlog_cycles[rows] / compute_hz

    def _means(self, env: int, axis: int | None) -> dict[str, Array]:
        """`METRICS` over the whole episode, or for each slot if `axis` is 1."""
        place = self._place[env]
        arrived = self._episodes.world(env).active[:-1].sum(axis)
        is_admitted = place != REJECTED
        accuracy = self._episodes.constants.accuracy[self._variant[env]] * is_admitted
        admitted = is_admitted.sum(axis)
        return {
            "energy_per_task_j": _ratio(self._energy_j[env].sum(axis), admitted),
            "accuracy": _ratio(accuracy.sum(axis), admitted),
            "backlog_s": self._backlog_s[env, 1:].mean(axis),
            "share_rejected": _ratio(arrived - admitted, arrived),
            "share_device": _ratio((place == DEVICE).sum(axis), arrived),
            "share_servers": _ratio((place >= FIRST_SERVER).sum(axis), arrived),
        }

    def metrics(self, env: int) -> dict[str, float]:
        n_places = FIRST_SERVER + self._episodes.scenario.servers.count
        tasks = np.bincount(self._place[env].ravel(), minlength=n_places)[FIRST_SERVER:]
        shares = _ratio(tasks, self._episodes.world(env).active[:-1].sum())
        found = self._means(env, None) | {f"{SERVER_SHARE}{k}": one for k, one in enumerate(shares)}
        found |= {f"{MODEL_SHARE}{k}": share for k, share in enumerate(self._model_shares(env))}
        return {name: float(value) for name, value in found.items()}

    def _model_shares(self, env: int) -> Array:
        n_models = len(self._episodes.scenario.variants.names or ())
        chosen = self._variant[env][self._place[env] != REJECTED]
        return _ratio(np.bincount(chosen, minlength=n_models)[:n_models], np.int64(chosen.size))

    def sent_into_outage(self, env: int) -> Array:
        """For each slot and user, whether its task went to a server that could not be reached."""
        world = self._episodes.world(env)
        slots = np.arange(1, self._place.shape[1] + 1)
        start, stop = world.outage_span
        during = (start <= slots) & (slots < stop)
        # A real system need not have the scenario's outage.
        has_no_link = world.gain[world.outage_server[0], 1:] <= GAIN_RANGE[0]
        return (
            during[:, None] & has_no_link & (self._place[env] == FIRST_SERVER + world.outage_server)
        )

    def series(self, env: int) -> dict[str, list[Any]]:
        by_slot = {
            f"slot_{name}": one.round(4).tolist() for name, one in self._means(env, 1).items()
        }
        return by_slot | {"outage": self._episodes.world(env).outage_span.tolist()}

    def task_columns(self, env: int, slot: Array, user: Array) -> dict[str, Array]:
        place = self._place[env, slot, user]
        variant = self._variant[env, slot, user]
        backlog_s = self._backlog_s[env, slot, np.maximum(place - FIRST_SERVER, 0)]
        accuracy = self._episodes.constants.accuracy[variant]
        variants = self._episodes.scenario.variants
        names = np.array(variants.names or [""] * len(variants.accuracy))
        return {
            MODEL_COLUMN: np.where(place != REJECTED, names[variant], ""),
            "place": place,
            "variant": variant,
            "accuracy": np.where(place != REJECTED, accuracy, np.nan),
            "energy_j": self._energy_j[env, slot, user],
            "backlog_s": np.where(place >= FIRST_SERVER, backlog_s, np.nan),
        }
