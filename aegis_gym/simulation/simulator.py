"""A batch of episodes: the one core behind the single, vector and multi-agent environments."""

from collections.abc import Sequence
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from numpy.random import Generator

from aegis_gym.model.constants import constants_of
from aegis_gym.scenario import Scenario, limits
from aegis_gym.simulation.dynamics import Outcome, State, blank_outcome, play_slot
from aegis_gym.simulation.metrics import METRICS, TALLY, fill_metrics
from aegis_gym.support.compiling import Array, FixedTypes, own_copy
from aegis_gym.support.kernel_cache import is_patched
from aegis_gym.support.threads import new_supply, together, useful_threads
from aegis_gym.traces.cache import read_traces
from aegis_gym.world.draw import Streams, WorldArrays, blank_worlds, draw_world, streams_from

_BATCH_EPISODES = 32
_BATCH_CELLS = 600_000


def batches(seeds: Sequence[int], scenario: Scenario) -> list[Sequence[int]]:
    """`seeds` in even parts that are worth playing together and take little memory."""
    cells = scenario.n_users * (scenario.n_slots + 1)
    parts = -(-len(seeds) // max(1, min(_BATCH_EPISODES, _BATCH_CELLS // cells)))
    return [seeds[len(seeds) * k // parts : len(seeds) * (k + 1) // parts] for k in range(parts)]


class Simulator:
    """Holds the worlds and the state of `num_envs` episodes, and steps them together."""

    info_keys: tuple[str, ...] = Outcome._fields[2:]

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int = 1,
        num_threads: int | None = None,
        keep_positions: bool = False,
    ) -> None:
        num_envs = limits.checked_count("num_envs", num_envs, limits.MAX_ENVS)
        limits.check_world_size(num_envs, scenario.n_users, scenario.n_slots)
        read_traces(scenario)
        is_patched()  # Kernels that have run already would ignore a patch in silence.
        if num_threads is None:
            num_threads = useful_threads(num_envs, scenario.n_users)
        self.scenario = scenario
        self.model = constants_of(scenario)
        self.num_envs = num_envs
        self.num_threads = min(limits.checked_count("num_threads", num_threads, 1024), num_envs)
        self.keep_positions = keep_positions
        self.positions_m: list[Array | None] = [None] * num_envs
        self.streams: list[Streams | None] = [None] * num_envs
        self.last_slot: Outcome | None = None

        self.worlds = blank_worlds(scenario, num_envs)
        users = (num_envs, scenario.n_users)
        self.state = State(
            slot=np.full(num_envs, scenario.n_slots),  # Ended, until the first reset.
            budget=np.zeros(users),
            failure_streak=np.zeros(users, np.int64),
            recent_risk=np.zeros((num_envs, scenario.budget.window_slots)),
            gate=np.zeros(num_envs, bool),
            tally=np.zeros(num_envs, TALLY),
            slot_tir=np.zeros((num_envs, scenario.n_slots)),
            spare=np.zeros((num_envs, 2, scenario.n_users)),
            spare_users=np.zeros(users, np.int64),
        )
        self._bind()

    def _bind(self) -> None:
        """Make what a copy must make anew."""
        self._kernel, self._everyone = FixedTypes(play_slot), np.ones(self.num_envs, bool)
        self._supply = new_supply(self.num_threads)
        self._alone: tuple[Any, ...] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {key: one for key, one in vars(self).items() if key not in ("_kernel", "_alone")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib hands over read-only arrays that are mapped from a file."""
        for key, one in state.items():
            setattr(self, key, own_copy(one) if hasattr(one, "_fields") else one)
        self._bind()

    @classmethod
    def on_seeds(cls, scenario: Scenario, seeds: Sequence[int], **options: Any) -> "Simulator":
        """Episodes that have just begun, as the single environment has them under `seeds`."""
        simulator = cls(scenario, len(seeds), **options)
        for env, seed in enumerate(seeds):
            simulator.seed(env, seeding.np_random(seed)[0])
        simulator.reset(range(len(seeds)))
        return simulator

    def again(self, scenario: Scenario) -> "Simulator":
        """The same worlds from their start, under a scenario that differs only in its rules."""
        simulator = Simulator(scenario, self.num_envs)
        simulator.worlds = self.worlds
        simulator.restart(range(self.num_envs))
        return simulator

    def seed(self, env: int, rng: Generator) -> None:
        """Take this environment's coming worlds from `rng`."""
        self.streams[env] = streams_from(rng)

    def reset(self, envs: Sequence[int]) -> None:
        """Begin episodes on new worlds in `envs`."""
        waiting = iter(envs)

        def work() -> None:
            for env in waiting:
                self._draw(env)

        self.state.slot[envs] = self.scenario.n_slots  # They stay ended if a draw raises.
        if self.num_envs == 1 and envs:  # So that a world that a user holds stays as it was.
            self.worlds = blank_worlds(self.scenario, 1)
        # A user's own process need not be thread-safe.
        together(1 if self.scenario.has_own_process else min(self.num_threads, len(envs)), work)
        self.restart(envs)

    def _draw(self, env: int) -> None:
        streams = self.streams[env] = self.streams[env] or streams_from(np.random.default_rng())
        positions_m = draw_world(self.scenario, streams, self.world(env))
        self.positions_m[env] = positions_m if self.keep_positions else None

    def restart(self, envs: Sequence[int]) -> None:
        """Begin the worlds of `envs` from their first slot. `observe` must follow."""
        rows = np.asarray(envs, np.int64)
        for array in self.state:
            array[rows] = 0
        self.state.budget[rows] = self.model.max_budget

    def _blank(self) -> Any:
        return blank_outcome(*self.state.budget.shape)

    def _play(self, playing: Array, actions: Array, out: Any) -> None:
        self._supply.fill(0)
        arguments = self.model, self.worlds, self.state, playing, actions, out, self._supply
        together(self.num_threads, self._kernel, *arguments)
        if actions.size:
            self.last_slot = out

    def observe(self) -> Array:
        """All current observations, in a new array; no episode moves on."""
        self._play(~self._everyone, np.empty((self.num_envs, 0)), out := self._blank())
        return out.observation

    def step(self, actions: Array, playing: Array | None = None) -> Any:
        """Play checked `actions`, into new arrays. Episodes that have ended stay as they are, and
        so do those that are not `playing`."""
        self._play(self._everyone if playing is None else playing, actions, out := self._blank())
        return out

    def step_alone(self, actions: Array) -> tuple[Array, float, dict[str, Any]]:
        """The observation, reward and info of a batch of one. Copying its few rows out of the same
        arrays each time is quicker than making new ones."""
        if self._alone is None:
            out = self._blank()
            readers = [one[0].copy if one.ndim > 1 else partial(getitem, one, 0) for one in out]
            self._alone = out, readers[0], list(zip(self.info_keys, readers[2:], strict=True))
        out, observation, readers = self._alone
        self._play(self._everyone, actions, out)
        return observation(), out.reward.item(), {key: read() for key, read in readers}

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
            (windows.smoothing_slots, windows.baseline_slots),
            np.empty(self.scenario.n_slots),
            table := np.empty((rows.size, len(METRICS))),
        )
        return table

    def metrics(self, env: int) -> dict[str, float]:
        return dict(zip(METRICS, self.metric_rows([env])[0].tolist(), strict=True))

    def world(self, env: int) -> WorldArrays:
        return WorldArrays(*(array[env] for array in self.worlds))
