"""One slot of the model, on explicit state. Every array's first axis is the environment."""

import math
from typing import NamedTuple

import numpy as np

from aegis_gym.encoding import observations as layout
from aegis_gym.model.constants import Model, Task, over_budget, task_delay_s, task_risk
from aegis_gym.model.equations import gate_is_open, next_budget, queue_delay_s, replenishment
from aegis_gym.simulation.repair import (
    Allocation,
    grant_by_rising_risk,
    reject,
    request_levels,
    request_shares,
)
from aegis_gym.support.compiling import Array, kernel
from aegis_gym.support.threads import enrol, take
from aegis_gym.world.draw import Draw

_USERS_AT_A_TIME = 320
"""A thread takes this much at once; in smaller pieces, threads would write the same cache lines."""


class State(NamedTuple):
    slot: Array
    """Slots played so far."""
    budget: Array
    failure_streak: Array
    recent_risk: Array
    """The mean reference risks z of the last H slots, as a ring."""
    gate: Array
    tally: Array
    slot_tir: Array


class Outcome(NamedTuple):
    observation: Array
    reward: Array
    bandwidth_hz: Array
    compute_hz: Array
    on_time: Array
    risk: Array
    budget: Array
    cost: Array
    repairs: Array


@kernel
def task_in(model: Model, world: Draw, env: int, slot: int, row: int, user: int) -> Task:
    """A task of `slot` under the channel and load of `row`: `slot` predicts, `slot + 1` judges."""
    return Task(
        world.data_bits[env, slot, user],
        world.cycles[env, slot, user],
        world.deadline_s[env, slot, user],
        model.transmit_power_w[user] * world.gain[env, row, user],
        model.noise_w_per_hz,
        queue_delay_s(world.load_cycles[env, row], model.total_compute_hz),
        model.risk_sensitivity[user],
    )


@kernel
def begin_slot(model: Model, world: Draw, state: State, env: int, observation: Array) -> None:
    """Assess the coming slot's reference risk, set the gate and write the observation."""
    slot = state.slot[env]
    risk_sum, n_active = 0.0, 0
    for user in range(state.budget.shape[1]):
        risk = 0.0
        if world.active[env, slot, user]:
            task = task_in(model, world, env, slot, slot, user)
            risk = task_risk(task, model.reference_bandwidth_hz, model.reference_compute_hz)
            risk_sum += risk
            n_active += 1
        at = user * layout.ROW
        observation[at + layout.ACTIVE] = world.active[env, slot, user]
        observation[at + layout.DATA] = world.data_bits[env, slot, user] / layout.DATA_UNIT_BITS
        observation[at + layout.CYCLES] = world.cycles[env, slot, user] / layout.CYCLES_UNIT
        observation[at + layout.DEADLINE] = world.deadline_s[env, slot, user]
        observation[at + layout.WEIGHT] = world.weight[env, user]
        observation[at + layout.GAIN] = layout.gain_feature(world.gain[env, slot, user])
        observation[at + layout.BUDGET] = state.budget[env, user]
        observation[at + layout.REFERENCE_RISK] = risk
        observation[at + layout.STREAK] = state.failure_streak[env, user] / layout.STREAK_UNIT

    recent = state.recent_risk[env]
    recent[slot % recent.size] = risk_sum / n_active if n_active else recent[slot % recent.size - 1]
    smoothed_risk = recent.sum() / min(recent.size, slot + 1)
    state.gate[env] = gate_is_open(smoothed_risk, model.gate_threshold)
    observation[layout.QUEUE] = queue_delay_s(world.load_cycles[env, slot], model.total_compute_hz)
    observation[layout.SMOOTHED_RISK] = smoothed_risk
    observation[layout.GATE] = state.gate[env]


@kernel
def _allocate(
    model: Model, world: Draw, state: State, env: int, action: Array, allocation: Allocation
) -> int:
    """Write the feasible allocation for `action`; the number of requests that it changed."""
    slot = state.slot[env]
    scaled_down = False
    if model.continuous:
        scaled_down = request_shares(model, world.active[env, slot], action, allocation)
    else:
        request_levels(model, world.active[env, slot], action, allocation)
    requests = 0
    for user in range(allocation.risk.size):
        allocation.risk[user] = 0.0
        if allocation.bandwidth_hz[user] > 0:
            requests += 1
            task = task_in(model, world, env, slot, slot, user)
            risk = task_risk(task, allocation.bandwidth_hz[user], allocation.compute_hz[user])
            allocation.risk[user] = risk
            budget = state.budget[env, user]
            if model.enforce_budget and over_budget(risk, budget, task.risk_sensitivity):
                reject(allocation, user)
    if not model.continuous:
        grant_by_rising_risk(model, allocation)
    return requests if scaled_down else requests - int(np.count_nonzero(allocation.bandwidth_hz))


@kernel
def _serve(model: Model, world: Draw, state: State, env: int, out: Outcome) -> None:
    """Judge the admitted tasks on the true channel and load, and keep the tally."""
    slot, tally = state.slot[env], state.tally[env]
    reward, cost, arrived, served = 0.0, 0.0, 0, 0
    for user in range(state.budget.shape[1]):
        on_time = False
        if out.bandwidth_hz[env, user] > 0:
            task = task_in(model, world, env, slot, slot + 1, user)
            delay_s = task_delay_s(task, out.bandwidth_hz[env, user], out.compute_hz[env, user])
            on_time = delay_s <= task.deadline_s
            risk = out.risk[env, user]
            cost += risk
            tally["admitted"] += 1
            tally["over_budget"] += over_budget(
                risk, state.budget[env, user], task.risk_sensitivity
            )
        active, streak = world.active[env, slot, user], state.failure_streak[env, user]
        failed = active & (not on_time)
        tally["failure_runs"] += failed & (streak == 0)
        state.failure_streak[env, user] = (streak + failed) * (not on_time)
        out.on_time[env, user] = on_time
        reward += on_time * world.weight[env, user]
        arrived += active
        served += on_time
    out.reward[env], out.cost[env] = reward, cost
    tally["reward"] += reward
    tally["risk"] += cost
    tally["arrived"] += arrived
    tally["on_time"] += served
    state.slot_tir[env, slot] = served / arrived if arrived else math.nan


@kernel
def _update_budgets(model: Model, state: State, env: int, out: Outcome) -> None:
    for user in range(state.budget.shape[1]):
        budget, full = state.budget[env, user], model.max_budget[user]
        refill = replenishment(budget, full, model.rho_0, model.kappa_rec, state.gate[env])
        budget = next_budget(budget, full, model.eta[user], out.risk[env, user], refill)
        state.budget[env, user] = out.budget[env, user] = budget


@kernel
def _leave_blank(out: Outcome, env: int) -> None:
    out.reward[env] = out.cost[env] = out.repairs[env] = 0
    for user in range(out.risk.shape[1]):
        out.bandwidth_hz[env, user] = out.compute_hz[env, user] = 0.0
        out.risk[env, user] = out.budget[env, user] = 0.0
        out.on_time[env, user] = False


@kernel
def play_slot(
    model: Model, world: Draw, state: State, actions: Array, out: Outcome, supply: Array
) -> None:
    """Play one slot in each environment that this thread can take from `supply`."""
    thread, piece = enrol(supply), max(1, _USERS_AT_A_TIME // state.budget.shape[1])
    start, stop = take(supply, thread, state.slot.size, piece)
    while start < stop:
        for env in range(start, stop):
            if state.slot[env] < state.slot_tir.shape[1]:
                allocation = Allocation(out.bandwidth_hz[env], out.compute_hz[env], out.risk[env])
                out.repairs[env] = _allocate(model, world, state, env, actions[env], allocation)
                _serve(model, world, state, env, out)
                _update_budgets(model, state, env, out)
                state.slot[env] += 1
            else:
                _leave_blank(out, env)
            begin_slot(model, world, state, env, out.observation[env])
        start, stop = take(supply, thread, state.slot.size, piece)
