"""A batch of episodes, played slot by slot on requests."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.utils import seeding
from numpy.random import Generator

from aegis_gym.episodes.outcome import Outcome, blank_outcome
from aegis_gym.episodes.playing import play_slots
from aegis_gym.model.requests import no_requests
from aegis_gym.scenario import Scenario, limits
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array, FixedTypes, packed, unpacked
from aegis_gym.support.rebinding import Rebinding
from aegis_gym.support.threads import new_supply, together, useful_threads
from aegis_gym.traces.cache import read_traces
from aegis_gym.world.arrays import WorldArrays, one_world
from aegis_gym.world.supply import WorldSupply

_BATCH_EPISODES = 32
_BATCH_CELLS = 600_000
_MAX_THREADS = 1024
Listener = Callable[[Array, Outcome, slice], None]
"""Takes a slot's requests before repair, an outcome, and the rows of it that are the slot's."""
_all_uses = 0
"""How often any episodes of this process were stepped, observed or asked for their world."""


def batches(seeds: Sequence[int], scenario: Scenario) -> list[Sequence[int]]:
    """`seeds` in even parts that are worth playing together and take little memory."""
    cells = scenario.n_users * scenario.servers.count * (scenario.n_slots + 1)
    parts = -(-len(seeds) // max(1, min(_BATCH_EPISODES, _BATCH_CELLS // cells)))
    return [seeds[len(seeds) * k // parts : len(seeds) * (k + 1) // parts] for k in range(parts)]


class Episodes(Rebinding):
    """The worlds of `num_envs` episodes, and the simulator that holds their ledgers."""

    is_measured = False
    """Whether a real system stands in place of the drawn worlds."""
    on_slot: Listener | None = None
    """If it is set on an instance, it is called after each slot."""
    _NOT_COPIED: ClassVar[tuple[str, ...]] = (
        "constants",
        "ledgers",
        "worlds",
        "on_slot",
        "_kernel",
        "_like_outcome",
    )

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int = 1,
        num_threads: int | None = None,
        keep_positions: bool = False,
    ) -> None:
        num_envs = limits.checked_count("num_envs", num_envs, limits.MAX_ENVS)
        n_servers = scenario.servers.count
        limits.check_world_size(num_envs, scenario.n_users, n_servers, scenario.n_slots)
        read_traces(scenario)
        if num_threads is None:
            num_threads = useful_threads(num_envs, scenario.n_users * n_servers)
        num_threads = min(limits.checked_count("num_threads", num_threads, _MAX_THREADS), num_envs)
        self.scenario = scenario
        self.num_envs = num_envs
        self.num_threads = num_threads
        self.simulator = Simulator(scenario, num_envs, num_threads)
        self.world_supply = WorldSupply(scenario, num_envs, num_threads, keep_positions)
        self.last_slot: Outcome | None = None
        self.everyone = np.ones(num_envs, bool)
        self._uses = 0
        self._bind()

    def _bind(self) -> None:
        self.constants = self.simulator.constants
        self.ledgers = self.simulator.ledgers
        self.worlds = packed(self.world_supply.worlds)
        self.free_threads = self.num_threads
        """Those that do not draw worlds now."""
        self._supply = new_supply(self.num_threads)
        self._kernel = FixedTypes(play_slots)
        self._like_outcome: Outcome | None = None

    @classmethod
    def on_seeds(cls, scenario: Scenario, seeds: Sequence[int], **options: Any) -> "Episodes":
        """Episodes that have just begun, as the single environment has them under `seeds`."""
        episodes = cls(scenario, len(seeds), **options)
        for env, seed in enumerate(seeds):
            episodes.seed(env, *seeding.np_random(seed))
        episodes.reset(range(len(seeds)))
        return episodes

    @classmethod
    def on_worlds(cls, scenario: Scenario, worlds: WorldArrays) -> "Episodes":
        """Episodes that have just begun, on the worlds of a scenario with the same processes and
        the same estimator."""
        episodes = cls(scenario, len(worlds.active))
        episodes.world_supply.worlds = unpacked(worlds)
        episodes.worlds = worlds
        episodes.simulator.restart(range(episodes.num_envs))
        return episodes

    def seed(self, env: int, rng: Generator, number: int | None = None) -> None:
        """Take this environment's coming worlds from `rng`, which the seed `number` has made."""
        self.world_supply.seed(env, rng)

    def reset(self, envs: Sequence[int]) -> None:
        """Begin episodes on new worlds in `envs`. `observe` must follow, since it sets the gate."""
        self.ledgers.slot[envs] = self.scenario.n_slots  # They stay ended if a draw raises.
        self.world_supply.advance(envs)
        if self.world_supply.worlds is not unpacked(self.worlds):
            self.worlds = packed(self.world_supply.worlds, like=self.worlds)
        self.simulator.restart(envs)

    def draw_ahead(self) -> None:
        """Let a thread draw the next worlds, while the others go on stepping."""
        self.free_threads = self.num_threads - self.world_supply.draw_ahead()

    def ended(self) -> Array:
        return self.simulator.ended()

    def observe(self) -> Array:
        """The present slot's observations, in a new array. No episode moves on."""
        out = self.new_outcome()
        self.play(~self.everyone, no_requests(self.num_envs, 0), out)
        return out.observation

    def step(self, requests: Array, playing: Array | None = None) -> Outcome:
        """Play a slot, into new arrays. Episodes that have ended stay as they are, and so do those
        that are not `playing`. All of their outcome but the observation is 0."""
        playing = ~self.ended() if playing is None else playing & ~self.ended()
        out = self.new_outcome()
        self.play(playing, requests, out)
        if not playing.all():
            for array in unpacked(out):
                if array is not out.observation:
                    array[~playing] = 0
        return out

    def reject_all(self) -> Outcome:
        """Play a slot with no request."""
        return self.step(no_requests(self.num_envs, self.scenario.n_users))

    def new_outcome(self) -> Outcome:
        out = packed(blank_outcome(self.scenario, self.num_envs), like=self._like_outcome)
        self._like_outcome = self._like_outcome or out
        return out

    def play(self, playing: Array, requests: Array, out: Outcome) -> None:
        """As `step`, but into arrays from `new_outcome`, which the caller may use again."""
        self.count_use()
        if self.simulator.parts:
            with self.simulator.undone_on_failure():
                self._run_kernel(playing, requests, out)
        else:  # The context would cost a tenth of a step.
            self._run_kernel(playing, requests, out)

    def _run_kernel(self, playing: Array, requests: Array, out: Outcome) -> None:
        self._supply.fill(0)
        shared = self.constants, self.worlds, self.ledgers, playing, requests, out, self._supply
        if self.free_threads == 1:
            self._kernel(*shared, self.simulator.scratch[0])
        else:
            scratch = iter(self.simulator.scratch)
            together(self.free_threads, lambda: self._kernel(*shared, next(scratch)))
        if requests.size:
            self.last_slot = out
            if self.on_slot:
                self.on_slot(requests, out, slice(0, self.num_envs))

    def metric_rows(self, envs: Sequence[int]) -> Array:
        """A row of `METRICS` for each of `envs`."""
        stress_spans = self.worlds.stress_span[np.asarray(envs, np.int64)]
        return self.simulator.metric_rows(envs, stress_spans)

    def metrics(self, env: int) -> dict[str, float]:
        return dict(zip(METRICS, self.metric_rows([env])[0].tolist(), strict=True))

    def world(self, env: int) -> WorldArrays:
        self.count_use()
        return one_world(unpacked(self.worlds), env)

    def count_use(self) -> None:
        global _all_uses
        _all_uses += 1
        self._uses += 1

    def uses_of_others(self) -> int:
        """It rises whenever other episodes of this process are stepped, observed or asked for
        their world. The evaluation tells from it whether an agent consults another environment."""
        return _all_uses - self._uses
