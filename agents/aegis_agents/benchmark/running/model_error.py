"""What an evaluation on a real system records of the model's error."""

import math
from typing import Any

import numpy as np

from aegis_gym.episodes.outcome import Outcome
from aegis_gym.model.constants import REJECTED
from aegis_gym.model.equations import is_on_time
from aegis_gym.simulation.delays import Delays
from aegis_gym.support.compiling import Array, in_python

SIMULATED_RETURN, OUTCOMES_RIGHT = METRICS = ("simulated_return", "outcomes_right")
"""The return of the same policy and seed in the simulator, and the share of the admitted tasks for
which the model tells rightly whether they were on time."""
TASK_COLUMNS = ("model_upload_s", "model_queue_s", "model_compute_s", "model_delay_s")
"""In the order of `Delays`."""
TASK_FACTS = ("place", "variant", "delay_s", "model_delay_s", "is_right")
"""A record has a list of each, with an entry for each admitted task."""
_DIGITS = ".7g"


def _stored(delays_s: Array) -> list[float]:
    return [float(format(delay_s, _DIGITS)) for delay_s in delays_s]


class ErrorRecorder:
    """Of a batch of one. In the simulator, where measures are tried, the model has no error."""

    def __init__(self, episodes: Any) -> None:
        self._episodes = episodes
        shape = episodes.scenario.n_slots, episodes.scenario.n_users
        self._place, self._variant = np.zeros((2, *shape), np.int16)
        self._delays = Delays(*np.zeros((len(Delays._fields), *shape)))

    def add(self, slot: int, out: Outcome, row: int) -> None:
        self._place[slot] = out.place[row]
        self._variant[slot] = out.variant[row]
        delays = out.upload_s, out.queue_s, out.compute_s, out.delay_s
        for kept, values in zip(self._delays, delays, strict=True):
            kept[slot] = values[row]

    @property
    def _model_delays(self) -> Delays:
        return self._episodes.model_delays if self._episodes.is_measured else self._delays

    def task_columns(self, slot: Array, user: Array) -> dict[str, Array]:
        admitted = self._place[slot, user] != REJECTED
        return {
            name: np.where(admitted, values[slot, user], np.nan)
            for name, values in zip(TASK_COLUMNS, self._model_delays, strict=True)
        }

    def fields(self) -> tuple[dict[str, float], dict[str, list[Any]]]:
        """The episode's metric, and a list for each fact of its admitted tasks."""
        admitted = self._place != REJECTED
        deadline_s = self._episodes.world(0).deadline_s[:-1][admitted]
        measured_s = self._delays.total_s[admitted]
        model_s = self._model_delays.total_s[admitted]
        on_time: Any = in_python(is_on_time)
        is_right = on_time(model_s, deadline_s) == on_time(measured_s, deadline_s)
        tasks = {
            "place": self._place[admitted].tolist(),
            "variant": self._variant[admitted].tolist(),
            "delay_s": _stored(measured_s),
            "model_delay_s": _stored(model_s),
            "is_right": is_right.astype(int).tolist(),
        }
        return {OUTCOMES_RIGHT: float(is_right.mean()) if is_right.size else math.nan}, tasks
