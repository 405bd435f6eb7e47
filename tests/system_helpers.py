"""Systems for the tests: one that mirrors a simulated world, and one with fixed numbers."""

from dataclasses import replace

import numpy as np
from gymnasium.utils import seeding

from aegis_gym import Measurement, Served
from aegis_gym.episodes import Episodes


def rate(bandwidth_hz, snr):
    return 0.7 * bandwidth_hz * np.log2(1 + snr)


def risk(delay_s, deadline_s):
    return min(1.0, 0.5 * delay_s / deadline_s)


def refill(budget, max_budget, gate, smoothed_risk):
    return 0.01 + 0.05 * gate


def reward(task):
    return task.weight * task.on_time - 0.1 * (1 - task.admitted) - 0.2 * task.energy_j


def mean_of_two(gain, load_cycles, scenario):
    return gain[-2:].mean(axis=0), load_cycles[-2:].mean(axis=0)


OWN_PARTS = {
    "channel": {"rate_function": rate},
    "budget": {"risk_function": risk, "refill_function": refill},
    "reward": {"function": reward},
    "estimate": {"function": mean_of_two, "delay_slots": 2, "noise_db": 1.0},
}


class Mirror:
    """A simulated world behind the four methods. It serves any grant, whatever the budgets are."""

    def __init__(self, scenario, tells_all=True, extra_s=0.0):
        plain = {"method": "previous", "function": None, "noise_db": 0, "delay_slots": 0}
        self.episodes = Episodes(scenario.replace(enforce_budget=False, estimate=plain))
        self.tells_all = tells_all
        self.extra_s = extra_s

    def reset(self, seed):
        if seed is not None:
            self.episodes.seed(0, seeding.np_random(seed)[0])
        self.episodes.reset([0])
        self.episodes.observe()

    def measure(self):
        world = self.episodes.world(0)
        slot = self.episodes.ledgers.slot[0]
        return Measurement(
            active=world.active[slot],
            deadline_s=world.deadline_s[slot],
            gain=world.gain[:, slot].T,
            load_cycles=world.load_cycles[:, slot],
            data_bits=world.data_bits[slot],
            cycles=world.cycles[slot],
            backlog_cycles=self.episodes.ledgers.backlog_cycles[0] if self.tells_all else None,
        )

    def serve(self, grants):
        fields = grants.place, grants.variant, grants.bandwidth_hz, grants.compute_hz
        out = self.episodes.step(np.stack(fields, axis=-1)[None])
        assert np.array_equal(out.place[0], grants.place)
        return Served(out.delay_s[0] + self.extra_s, out.energy_j[0] if self.tells_all else None)

    def close(self):
        pass


class Fixed:
    """Each user has a task in each slot. `faults` maps a method and the number of its call, from 1,
    to the fields that it changes or to the exception that it raises."""

    MEASUREMENT = Measurement(active=True, deadline_s=0.6, gain=1e-9, load_cycles=1e9)
    SERVED = Served(delay_s=0.25)

    def __init__(self, scenario=None, faults=None):
        self.scenario = scenario
        self.faults = faults or {}
        self.calls = []
        self.seeds = []
        self.grants = []

    def _answer(self, method, usual=None):
        self.calls.append(method)
        fault = self.faults.get((method, self.calls.count(method)), self.faults.get(method))
        if isinstance(fault, BaseException):
            raise fault
        if isinstance(fault, dict):
            return replace(usual, **fault)
        return usual if fault is None else fault

    def reset(self, seed):
        self.seeds.append(seed)
        self._answer("reset")

    def measure(self):
        return self._answer("measure", self.MEASUREMENT)

    def serve(self, grants):
        self.grants.append(grants)
        return self._answer("serve", self.SERVED)

    def close(self):
        self._answer("close")
