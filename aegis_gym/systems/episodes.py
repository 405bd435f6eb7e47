"""Episodes on a real system. Its measurements are written into a world, one row after another, so
forms and records read them just as they read a drawn world."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import Outcome, as_requests
from aegis_gym.episodes.playing import grant_requests, serve_by_model, settle_slot
from aegis_gym.model.constants import FIRST_SERVER, REJECTED
from aegis_gym.model.requests import no_requests
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.delays import Delays
from aegis_gym.support.compiling import Array, FixedTypes, packed
from aegis_gym.systems.connection import Connection
from aegis_gym.systems.protocol import Grants
from aegis_gym.systems.readings import Reading
from aegis_gym.world.arrays import GAIN_RANGE, WorldArrays, blank_worlds, one_world
from aegis_gym.world.draw import draw_periods, draw_users
from aegis_gym.world.estimates import Estimator


def refuse_perfect_estimate(scenario: Scenario) -> None:
    if scenario.estimate.method == "perfect":
        raise ValueError(
            'estimate.method = "perfect" reads the coming slot, which nobody knows on a real '
            "system; choose another method"
        )


@dataclass
class _Exchange:
    """What the system has said of one slot's allocation."""

    allocation: Array
    delay_s: Array
    energy_j: Array | None
    reading: Reading | None = None
    """The measurement after the slot."""


class MeasuredEpisodes(Episodes):
    """A batch of one. The parts of a delay are not measured, so they are NaN in its outcomes."""

    is_measured = True
    _NOT_COPIED = (*Episodes._NOT_COPIED, "_world", "_grant", "_serve_by_model", "_settle")

    def __init__(self, scenario: Scenario, connection: Connection) -> None:
        refuse_perfect_estimate(scenario)
        super().__init__(scenario, num_envs=1, num_threads=1)
        self.simulator.serves_for_real = True
        self.connection = connection
        self._seed: int | None = None
        self._estimator: Estimator | None = None
        self._clear()
        if scenario.estimate.method == "ewma":  # It has a kernel to compile.
            Estimator(scenario, np.random.default_rng(0), self._world).fill(0, 1)

    def _bind(self) -> None:
        super()._bind()
        self._world = one_world(self.world_supply.worlds, 0)
        self._grant = FixedTypes(grant_requests)
        self._serve_by_model = FixedTypes(serve_by_model)
        self._settle = FixedTypes(settle_slot)
        state = self.constants, self.worlds, self.ledgers, 0
        results = self.simulator.scratch[0], self.new_outcome(), 0
        self._grant.prepare(*state, no_requests(self.scenario.n_users), *results)
        self._serve_by_model.prepare(*state, *results)
        self._settle.prepare(*state, *results)

    def _clear(self) -> None:
        """Begin with a world that has no task and no link."""
        scenario = self.scenario
        worlds = WorldArrays(*map(np.zeros_like, blank_worlds(scenario, 1)))
        worlds.gain[:] = worlds.estimated_gain[:] = GAIN_RANGE[0]
        self.world_supply.worlds = worlds
        self.worlds = packed(worlds, like=self.worlds)
        self._world = one_world(worlds, 0)
        shape = len(Delays._fields), scenario.n_slots, scenario.n_users
        self.model_delays = Delays(*np.zeros(shape))
        """For each slot and user, the model's delay for the same grant, under the conditions that
        the next measurement has reported."""
        self._exchanges: list[_Exchange] = []

    def seed(self, env: int, rng: Generator, number: int | None = None) -> None:
        super().seed(env, rng)
        self._seed = number

    def reset(self, envs: Sequence[int]) -> None:
        """The weights, the devices and the periods are those of the seed's drawn world."""
        scenario = self.scenario
        self.ledgers.slot[:] = scenario.n_slots  # The episode stays ended if the system fails.
        self._clear()
        streams = self.world_supply.streams_of(0)
        draw_users(scenario, streams.users, self._world)
        draw_periods(scenario, streams.stress, self._world)
        if not scenario.estimate.is_previous_row:
            self._estimator = Estimator(scenario, streams.estimate, self._world)
        seed = self._seed
        self._seed = None
        self.connection.reset(seed)
        reading = self.connection.measure(0)
        self._write_row(0, reading)
        self.simulator.restart(envs)
        if reading.backlog_cycles is not None:
            self.ledgers.backlog_cycles[0] = reading.backlog_cycles

    def play(self, playing: Array, requests: Array, out: Outcome) -> None:
        plays = playing[0] and not self.ended()[0]
        with self.simulator.undone_on_failure():
            if plays:
                self.finish_slot(requests[0], out)
            super().play(~self.everyone, no_requests(1, 0), out)  # It only observes.
        if plays and self.on_slot:
            self.on_slot(requests, out, slice(0, 1))

    def finish_slot(self, requests: Array, out: Outcome) -> None:
        """As `playing.finish_slot`, but the system's delays take the place of the model's."""
        slot = self.ledgers.slot.item()
        state = self.constants, self.worlds, self.ledgers, 0
        results = self.simulator.scratch[0], out, 0

        self._grant(*state, requests, *results)
        served = self._served(slot, out)
        reading = served.reading = served.reading or self.connection.measure(slot + 1)
        self._write_row(slot + 1, reading)

        self._serve_by_model(*state, *results)
        parts = out.upload_s, out.queue_s, out.compute_s
        for kept, modelled in zip(self.model_delays, (*parts, out.delay_s), strict=True):
            kept[slot] = modelled[0]
        for part in parts:
            part[out.place != REJECTED] = np.nan
        out.delay_s[0] = served.delay_s
        if served.energy_j is not None:
            out.energy_j[0] = served.energy_j

        self._settle(*state, *results)
        if reading.backlog_cycles is not None:
            self.ledgers.backlog_cycles[0] = out.backlog_cycles[0] = reading.backlog_cycles
        self.last_slot = out

    def _served(self, slot: int, out: Outcome) -> _Exchange:
        """If a failed step is taken again with the same action, its tasks do not run twice."""
        allocation = as_requests(out, 0)
        exchanges = self._exchanges
        if slot < len(exchanges) and np.array_equal(exchanges[slot].allocation, allocation):
            return exchanges[slot]
        del exchanges[slot:]
        delay_s, energy_j = self.connection.serve(self._grants_in(out), slot)
        exchanges.append(_Exchange(allocation, delay_s, energy_j))
        return exchanges[slot]

    def _grants_in(self, out: Outcome) -> Grants:
        place = out.place[0]
        capacity_hz = self.constants.server_compute_hz[np.maximum(place - FIRST_SERVER, 0)]
        return Grants(
            admitted=place != REJECTED,
            place=place.copy(),
            variant=out.variant[0].copy(),
            bandwidth_hz=out.bandwidth_hz[0].copy(),
            compute_hz=out.compute_hz[0].copy(),
            compute_share=out.compute_hz[0] / capacity_hz,
        )

    def _write_row(self, row: int, reading: Reading) -> None:
        world = self._world
        world.active[row] = reading.active
        for name, values in reading.sizes.items():
            getattr(world, name)[row] = values
        world.gain[:, row] = reading.gain
        world.load_cycles[:, row] = reading.load_cycles
        if self._estimator:
            self._estimator.allow_load(reading.load_cycles)
            self._estimator.fill(row, row + 1)
