"""A batch of episodes: the one core behind the single, vector and multi-agent environments."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from aegis_gym.encoding.observations import observation_size
from aegis_gym.model.constants import model_of
from aegis_gym.scenario import Scenario, limits
from aegis_gym.simulation.dynamics import Outcome, State, begin_slot, play_slot
from aegis_gym.simulation.metrics import METRICS, TALLY, episode_metrics
from aegis_gym.support.compiling import Array, FixedTypes
from aegis_gym.support.threads import new_supply, together, useful_threads
from aegis_gym.world.draw import Draw, Streams, blank_worlds, draw_world, read_traces, streams_from

INFO_KEYS = Outcome._fields[2:]
_play_slot = FixedTypes(play_slot)


class Simulator:
    """Holds the worlds and the state of `num_envs` episodes, and steps them together."""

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
        if num_threads is None:
            num_threads = useful_threads(num_envs, scenario.n_users)
        self.scenario = scenario
        self.model = model_of(scenario)
        self.num_envs = num_envs
        self.num_threads = min(limits.checked_count("num_threads", num_threads, 1024), num_envs)
        self.keep_positions = keep_positions
        self.positions_m: list[Array | None] = [None] * num_envs
        self.streams: list[Streams | None] = [None] * num_envs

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
        )

    def seed(self, env: int, rng: Generator) -> None:
        """Take this environment's coming worlds from `rng`."""
        self.streams[env] = streams_from(rng)

    def blank_observations(self) -> Array:
        return np.empty((self.num_envs, observation_size(self.scenario.n_users)), np.float32)

    def reset(self, envs: Sequence[int], observations: Array) -> None:
        """Begin new episodes in `envs`, and write their rows of `observations`."""
        waiting = iter(envs)

        def work() -> None:
            for env in waiting:
                self._reset_one(env, observations[env])

        # A user's own process need not be thread-safe.
        own_process = self.scenario.channel.process or self.scenario.load.process
        together(1 if own_process else min(self.num_threads, len(envs)), work)

    def _reset_one(self, env: int, observation: Array) -> None:
        streams = self.streams[env] = self.streams[env] or streams_from(np.random.default_rng())
        self.state.slot[env] = self.scenario.n_slots  # Stays ended if the draw raises.
        if self.num_envs == 1:  # New arrays, so that a world that a user holds stays as it was.
            self.worlds = blank_worlds(self.scenario, 1)
        positions_m = draw_world(self.scenario, streams, self.world(env))
        self.positions_m[env] = positions_m if self.keep_positions else None
        for array in self.state:
            array[env] = 0
        self.state.budget[env] = self.model.max_budget
        begin_slot(self.model, self.worlds, self.state, env, observation)

    def observe(self, envs: Sequence[int], observations: Array) -> None:
        """Write the current observations of `envs` again; their state does not change."""
        for env in envs:
            begin_slot(self.model, self.worlds, self.state, env, observations[env])

    def step(self, actions: Array) -> Outcome:
        """Play checked `actions`, into new arrays. An episode that had ended stays as it is."""
        users = self.state.budget.shape
        out = Outcome(
            self.blank_observations(),
            np.empty(self.num_envs),
            np.empty(users),
            np.empty(users),
            np.empty(users, bool),
            np.empty(users),
            np.empty(users),
            np.empty(self.num_envs),
            np.empty(self.num_envs, np.int64),
        )
        supply = new_supply(self.num_threads)
        together(
            self.num_threads, _play_slot, self.model, self.worlds, self.state, actions, out, supply
        )
        return out

    def ended(self) -> Array:
        return self.state.slot >= self.scenario.n_slots

    def metrics(self, env: int) -> dict[str, float]:
        windows = self.scenario.metrics
        values = episode_metrics(
            self.state.tally[env],
            self.state.slot_tir[env],
            self.worlds.stress_span[env],
            windows.smoothing_slots,
            windows.baseline_slots,
        )
        return dict(zip(METRICS, values, strict=True))

    def world(self, env: int) -> Draw:
        return Draw(*(array[env] for array in self.worlds))
