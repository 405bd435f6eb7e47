"""A batch of episodes: the one core behind the single, vector and multi-agent environments."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import getitem
from typing import Any, ClassVar

import numpy as np
from gymnasium.utils import seeding
from numpy.random import Generator

from aegis_gym.model.constants import constants_of, parts_of
from aegis_gym.model.requests import no_requests
from aegis_gym.scenario import Scenario, limits
from aegis_gym.simulation.batch import play_slots
from aegis_gym.simulation.metrics import METRICS, fill_metrics
from aegis_gym.simulation.state import (
    USER_NUMBERS,
    Outcome,
    blank_outcome,
    blank_scratch,
    blank_state,
)
from aegis_gym.support.compiling import Array, FixedTypes, packed, unpacked
from aegis_gym.support.compiling.patches import is_patched
from aegis_gym.support.threads import new_supply, together, useful_threads
from aegis_gym.traces.cache import read_traces
from aegis_gym.world.arrays import WorldArrays, one_world
from aegis_gym.world.supply import WorldSupply

_BATCH_EPISODES = 32
_BATCH_CELLS = 600_000
Listener = Callable[[Array, Outcome, slice], None]
"""Takes a slot's requests before repair, an outcome, and the rows of it that are the slot's."""


def batches(seeds: Sequence[int], scenario: Scenario) -> list[Sequence[int]]:
    """`seeds` in even parts that are worth playing together and take little memory."""
    cells = scenario.n_users * scenario.servers.count * (scenario.n_slots + 1)
    parts = -(-len(seeds) // max(1, min(_BATCH_EPISODES, _BATCH_CELLS // cells)))
    return [seeds[len(seeds) * k // parts : len(seeds) * (k + 1) // parts] for k in range(parts)]


class Simulator:
    """Holds the worlds and the state of `num_envs` episodes, and steps them together."""

    on_slot: Listener | None = None
    """If set, it is called after each slot."""
    on_any_use: ClassVar[Callable[["Simulator"], None] | None] = None
    """If set, it is called whenever any simulator is stepped, observed or asked for its world."""
    _NOT_COPIED: tuple[str, ...] = (
        "constants",
        "worlds",
        "_parts",
        "_kernel",
        "_scratch",
        "_alone",
        "_like_outcome",
        "on_slot",
    )

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int = 1,
        num_threads: int | None = None,
        keep_positions: bool = False,
        info_keys: tuple[str, ...] = (),
    ) -> None:
        num_envs = limits.checked_count("num_envs", num_envs, limits.MAX_ENVS)
        limits.check_world_size(
            num_envs, scenario.n_users, scenario.servers.count, scenario.n_slots
        )
        read_traces(scenario)
        is_patched()  # Kernels that have run already would ignore a patch in silence.
        if num_threads is None:
            num_threads = useful_threads(num_envs, scenario.n_users * scenario.servers.count)
        self.scenario, self.num_envs = scenario, num_envs
        self.num_threads = min(limits.checked_count("num_threads", num_threads, 1024), num_envs)
        self.info_keys = info_keys
        self.world_supply = WorldSupply(scenario, num_envs, self.num_threads, keep_positions)
        self.state = packed(blank_state(scenario, num_envs))
        self.last_slot: Outcome | None = None
        self._bind()

    def _bind(self) -> None:
        """Make what a copy must make anew."""
        self.constants = constants_of(self.scenario)
        self.worlds = packed(self.world_supply.worlds)
        self._parts = parts_of(self.constants)
        self._kernel, self._everyone = FixedTypes(play_slots), np.ones(self.num_envs, bool)
        self._scratch = [packed(blank_scratch(self.scenario)) for _ in range(self.num_threads)]
        self._supply, self._threads_now = new_supply(self.num_threads), self.num_threads
        self._alone: tuple[Any, Callable[[], dict[str, Any]]] | None = None
        self._like_outcome: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {key: one for key, one in vars(self).items() if key not in self._NOT_COPIED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    @classmethod
    def on_seeds(cls, scenario: Scenario, seeds: Sequence[int], **options: Any) -> "Simulator":
        """Episodes that have just begun, as the single environment has them under `seeds`."""
        simulator = cls(scenario, len(seeds), **options)
        simulator.begin(seeds)
        return simulator

    @classmethod
    def on_worlds(cls, scenario: Scenario, worlds: WorldArrays) -> "Simulator":
        """Episodes that have just begun, on the worlds of a scenario with the same processes and
        the same estimator."""
        simulator = cls(scenario, len(worlds.active))
        simulator.world_supply.worlds, simulator.worlds = unpacked(worlds), worlds
        simulator.restart(range(simulator.num_envs))
        return simulator

    def begin(self, seeds: Sequence[int]) -> None:
        """Begin an episode in each environment, on the world of its seed."""
        for env, seed in enumerate(seeds):
            self.seed(env, seeding.np_random(seed)[0])
        self.reset(range(len(seeds)))

    def seed(self, env: int, rng: Generator) -> None:
        """Take this environment's coming worlds from `rng`."""
        self.world_supply.seed(env, rng)

    def reset(self, envs: Sequence[int]) -> None:
        """Begin episodes on new worlds in `envs`."""
        self.state.slot[envs] = self.scenario.n_slots  # They stay ended if a draw raises.
        self.world_supply.advance(envs)
        if self.world_supply.worlds is not unpacked(self.worlds):
            self.worlds = packed(self.world_supply.worlds, like=self.worlds)
        self.restart(envs)

    def restart(self, envs: Sequence[int]) -> None:
        """Begin the worlds of `envs` from their first slot. `observe` must follow."""
        rows = np.asarray(envs, np.int64)
        for array in unpacked(self.state):
            array[rows] = 0
        self.state.budget[rows] = self.constants.max_budget

    def draw_ahead(self) -> None:
        """Let a thread draw the next worlds, while the others go on stepping."""
        self._threads_now = self.num_threads - self.world_supply.draw_ahead()

    def blank_outcome(self) -> Any:
        return blank_outcome(self.scenario, self.num_envs)

    def _new_outcome(self) -> Any:
        out = packed(self.blank_outcome(), like=self._like_outcome)
        self._like_outcome = self._like_outcome or out
        return out

    def _run_kernel(self, playing: Array, requests: Array, out: Any) -> None:
        self._supply.fill(0)
        arguments = self.constants, self.worlds, self.state, playing, requests, out, self._supply
        if self._threads_now == 1:
            self._kernel(*arguments, self._scratch[0])
        else:
            scratch = iter(self._scratch)
            together(self._threads_now, lambda: self._kernel(*arguments, next(scratch)))
        if requests.size:
            self.last_slot = out
            if self.on_slot:
                self.on_slot(requests, out, slice(0, self.num_envs))

    def _changing_arrays(self) -> list[Array]:
        """All that a step changes and that a later one reads."""
        return [array for array in unpacked(self.state) if array is not self.state.slot_tir]

    @contextmanager
    def _undone_if_a_part_fails(self) -> Iterator[None]:
        """If a user's function raises, the part of the step that has run is undone."""
        for part in self._parts:
            part.refresh()
        arrays = self._changing_arrays() if self._parts else []
        before = [array.tobytes() for array in arrays]
        try:
            yield
        except BaseException:
            for array, content in zip(arrays, before, strict=True):
                array[:] = np.frombuffer(content, array.dtype).reshape(array.shape)
            raise

    def _play(self, playing: Array, requests: Array, out: Any) -> None:
        if Simulator.on_any_use:
            Simulator.on_any_use(self)
        if not self._parts:  # The context would cost a tenth of a step.
            self._run_kernel(playing, requests, out)
            return
        with self._undone_if_a_part_fails():
            self._run_kernel(playing, requests, out)

    def observe(self) -> Array:
        """All current observations, in a new array; no episode moves on."""
        self._play(~self._everyone, no_requests(self.num_envs, 0), out := self._new_outcome())
        return out.observation

    def step(self, requests: Array, playing: Array | None = None) -> Any:
        """Play `requests`, into new arrays. Episodes that have ended stay as they are, and
        so do those that are not `playing`; all of their outcome but the observation is 0."""
        playing = ~self.ended() if playing is None else playing & ~self.ended()
        self._play(playing, requests, out := self._new_outcome())
        if not playing.all():
            for array in unpacked(out):
                if array is not out.observation:
                    array[~playing] = 0
        return out

    def reject_all(self) -> Any:
        """Play a slot with no request."""
        return self.step(no_requests(self.num_envs, self.scenario.n_users))

    def _info_reader(self, out: Any) -> Callable[[], dict[str, Any]]:
        """A function that gives the info of a batch of one, in arrays of its own."""
        block = out.bandwidth_hz.base
        rows = [(key, USER_NUMBERS.index(key)) for key in self.info_keys if key in USER_NUMBERS]
        users_numbers = block[: 1 + max(row for _, row in rows), 0]
        others = [(key, getattr(out, key)) for key in self.info_keys if key not in USER_NUMBERS]
        readers = [
            (key, one[0].copy if one.ndim > 1 else partial(getitem, one, 0)) for key, one in others
        ]

        def read() -> dict[str, Any]:
            info = dict(zip(USER_NUMBERS, users_numbers.copy()))  # noqa: B905 (it takes the first)
            for key, read_one in readers:
                info[key] = read_one()
            return info

        return read

    def step_alone(self, requests: Array) -> tuple[Array, Any, dict[str, Any]]:
        """The observation, reward and info of a batch of one. Copying its few rows out of the same
        arrays each time is quicker than making new ones."""
        if self._alone is None:
            out = self._new_outcome()
            self._alone = out, self._info_reader(out)
        out, read_info = self._alone
        self._play(self._everyone, requests, out)
        return out.observation[0].copy(), out.reward.item(), read_info()

    def next_step_ends_slot(self, env: int) -> bool:
        return True

    def ended(self) -> Array:
        return self.state.slot >= self.scenario.n_slots

    def metric_rows(self, envs: Sequence[int]) -> Array:
        """A row of `METRICS` for each of `envs`."""
        state, windows, rows = self.state, self.scenario.metrics, np.asarray(envs, np.int64)
        fill_metrics(
            state.tally[rows],
            state.slot_tir[rows],
            self.worlds.stress_span[rows],
            windows.smoothing_slots,
            windows.baseline_slots,
            np.empty(self.scenario.n_slots),
            table := np.empty((rows.size, len(METRICS))),
        )
        return table

    def metrics(self, env: int) -> dict[str, float]:
        return dict(zip(METRICS, self.metric_rows([env])[0].tolist(), strict=True))

    def world(self, env: int) -> WorldArrays:
        if Simulator.on_any_use:
            Simulator.on_any_use(self)
        return one_world(unpacked(self.worlds), env)
