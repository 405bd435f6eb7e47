"""Each failed task of an episode and all its options, from a plain loop."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
from helpers import SMALL, acting, rollout, small_offload

from aegis_agents import env_kwargs, make_policy
from aegis_gym import Scenario, options

CROWDED = Scenario(**SMALL).replace(
    n_users=12, capacity={"bandwidth_hz": 20e6}, budget={"maximum": 0.4}
)
OFFLOAD = small_offload(budget={"maximum": 0.4})
CAUSES = ("out_of_reach", "late", "no_budget", "no_room", "passed_over")
SEED = 3


class FailedTask(NamedTuple):
    """Each array has an entry for each option of `table`."""

    table: object
    is_admitted: bool
    weight: float
    deadline_s: float
    budget: float
    delays_s: np.ndarray
    risks: np.ndarray
    within_budget: np.ndarray
    left_bandwidth_hz: np.ndarray
    left_compute_hz: np.ndarray

    @property
    def in_time(self):
        return self.delays_s <= self.deadline_s

    @property
    def fits(self):
        has_bandwidth = self.table.bandwidth_hz <= self.left_bandwidth_hz + 1
        return has_bandwidth & (self.table.compute_hz <= self.left_compute_hz + 1)

    @property
    def cause(self):
        if not self.in_time.any():
            return "out_of_reach"
        if self.is_admitted:
            return "late"
        if not (self.in_time & self.within_budget).any():
            return "no_budget"
        return "passed_over" if (self.in_time & self.within_budget & self.fits).any() else "no_room"


def true_delays_s(scenario, world, slot, user, backlogs, table):
    """Of each option, from the paper's equations."""
    delays_s = [np.inf]
    for place, variant, bandwidth, compute in list(
        zip(table.place, table.variant, table.bandwidth_hz, table.compute_hz, strict=True)
    )[1:]:
        cycles = world.cycles[slot, user] * scenario.variants.cycles_factor[variant]
        if place == 1:
            delays_s.append(cycles / world.device_hz[user])
            continue
        server, bits = (
            place - 2,
            world.data_bits[slot, user] * scenario.variants.data_factor[variant],
        )
        snr = 0.2 * world.gain[slot + 1, user, server] / (10**-20.4 * bandwidth)
        queued = world.load_cycles[slot + 1, server] + backlogs[server]
        upload_s = bits / max(bandwidth * np.log2(1 + snr), 1e-9)
        delays_s.append(upload_s + queued / scenario.capacity.compute_hz + cycles / compute)
    return np.array(delays_s)


def left_by_the_others(scenario, info, user, table, resource):
    taken = np.where(np.arange(scenario.n_users) == user, 0, info[resource])
    used = np.array([taken[info["place"] == place].sum() for place in table.place])
    return getattr(scenario.capacity, resource) - used


def failed_tasks(name, scenario):
    """By slot, counted from 1, and user."""
    env = gym.make("AegisOffload-v0", scenario=scenario.replace(servers={}), **env_kwargs(name))
    steps, _ = rollout(env, acting(make_policy(name, env, seed=SEED)), SEED)
    scenario, world, failed = env.unwrapped.scenario, env.unwrapped.world, {}
    backlogs, budgets = np.zeros(scenario.servers.count), np.full(scenario.n_users, 0.4)
    for slot, (observation, _, _, info) in enumerate(steps):
        table = options(observation, scenario)
        for user in np.flatnonzero(world.active[slot] & ~info["on_time"]).tolist():
            failed[slot + 1, user] = FailedTask(
                table=table,
                is_admitted=info["place"][user] > 0,
                weight=world.weight[user],
                deadline_s=world.deadline_s[slot, user],
                budget=budgets[user],
                delays_s=true_delays_s(scenario, world, slot, user, backlogs, table),
                risks=table.risk[user],
                within_budget=(table.risk[user] <= budgets[user]) | (not scenario.enforce_budget),
                left_bandwidth_hz=left_by_the_others(scenario, info, user, table, "bandwidth_hz"),
                left_compute_hz=left_by_the_others(scenario, info, user, table, "compute_hz"),
            )
        backlogs, budgets = info["backlog_cycles"], info["budget"]
    return failed
