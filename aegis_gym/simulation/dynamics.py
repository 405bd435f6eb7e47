"""One slot of the model, on explicit state. Every array's first axis is the environment."""

import math
from typing import NamedTuple

import numpy as np

from aegis_gym.encoding import observations as layout
from aegis_gym.model.constants import (
    Constants,
    Task,
    budget_after,
    over_budget,
    task_delay_s,
    task_risk,
)
from aegis_gym.model.equations import gate_is_open, queue_delay_s
from aegis_gym.simulation.repair import (
    Allocation,
    grant_by_rising_risk,
    keep_if,
    request_levels,
    request_shares,
)
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.support.elementary import kept_if
from aegis_gym.support.threads import enrol, take
from aegis_gym.world.draw import WorldArrays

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
    spare: Array
    spare_users: Array
    """Room to work in: two floats and a whole number for each user."""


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
    delay_s: Array


def blank_outcome(num_envs: int, n_users: int) -> Outcome:
    users = num_envs, n_users
    return Outcome(
        np.empty((num_envs, layout.observation_size(n_users)), np.float32),
        np.empty(num_envs),
        np.empty(users),
        np.empty(users),
        np.empty(users, bool),
        np.empty(users),
        np.empty(users),
        np.empty(num_envs),
        np.empty(num_envs, np.int64),
        np.empty(users),
    )


class Slot(NamedTuple):
    """One slot's tasks under one row of channels and load."""

    data_bits: Array
    cycles: Array
    deadline_s: Array
    gain: Array
    queue_s: float


@helper
def slot_of(model: Constants, world: WorldArrays, env: int, slot: int, row: int) -> Slot:
    """The row `slot` predicts, and `slot + 1` judges."""
    return Slot(
        world.data_bits[env, slot],
        world.cycles[env, slot],
        world.deadline_s[env, slot],
        world.gain[env, row],
        queue_delay_s(world.load_cycles[env, row], model.total_compute_hz),
    )


@helper
def task_in(model: Constants, slot: Slot, user: int) -> Task:
    return Task(
        slot.data_bits[user],
        slot.cycles[user],
        slot.deadline_s[user],
        model.transmit_power_w[user] * slot.gain[user],
        model.noise_w_per_hz,
        slot.queue_s,
        model.risk_sensitivity[user],
    )


# Logarithms and exponentials stand in loops of their own, over all users and with no branch, which
# the compiler can vectorise. What they give for users with no task or no request is dropped.


@helper
def begin_slot(
    model: Constants, world: WorldArrays, state: State, env: int, observation: Array
) -> None:
    """Assess the coming slot's reference risk, set the gate and write the observation."""
    slot, risks, features = state.slot[env], state.spare[env, 0], state.spare[env, 1]
    seen, risk_sum, n_active = slot_of(model, world, env, slot, slot), 0.0, 0
    for user in range(risks.size):
        task = task_in(model, seen, user)
        risks[user] = task_risk(task, model.reference_bandwidth_hz, model.reference_compute_hz)
    for user in range(risks.size):
        features[user] = layout.gain_feature(seen.gain[user])
    for user in range(risks.size):
        active, at = world.active[env, slot, user], user * layout.ROW
        risk = kept_if(risks[user], active)
        risk_sum += risk
        n_active += active
        observation[at + layout.ACTIVE] = active
        observation[at + layout.DATA] = seen.data_bits[user] / layout.DATA_UNIT_BITS
        observation[at + layout.CYCLES] = seen.cycles[user] / layout.CYCLES_UNIT
        observation[at + layout.DEADLINE] = seen.deadline_s[user]
        observation[at + layout.WEIGHT] = world.weight[env, user]
        observation[at + layout.GAIN] = features[user]
        observation[at + layout.BUDGET] = state.budget[env, user]
        observation[at + layout.REFERENCE_RISK] = risk
        observation[at + layout.STREAK] = state.failure_streak[env, user] / layout.STREAK_UNIT

    recent, recent_sum = state.recent_risk[env], 0.0
    recent[slot % recent.size] = risk_sum / n_active if n_active else recent[slot % recent.size - 1]
    for k in range(recent.size):
        recent_sum += recent[k]
    smoothed_risk = recent_sum / min(recent.size, slot + 1)
    state.gate[env] = gate_is_open(smoothed_risk, model.gate_threshold)
    observation[layout.QUEUE] = seen.queue_s
    observation[layout.SMOOTHED_RISK] = smoothed_risk
    observation[layout.GATE] = state.gate[env]


@helper
def _allocate(
    model: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    action: Array,
    allocation: Allocation,
) -> int:
    """Write the feasible allocation for `action`; the number of requests that it changed."""
    slot, bandwidth_hz = state.slot[env], allocation.bandwidth_hz
    scaled_down = False
    if model.continuous:
        scaled_down = request_shares(model, world.active[env, slot], action, allocation)
    else:
        request_levels(model, world.active[env, slot], action, allocation)
    seen = slot_of(model, world, env, slot, slot)
    for user in range(bandwidth_hz.size):
        task = task_in(model, seen, user)
        allocation.risk[user] = task_risk(task, bandwidth_hz[user], allocation.compute_hz[user])
    requests = granted = 0
    for user in range(bandwidth_hz.size):
        asks = bandwidth_hz[user] > 0
        requests += asks
        over = over_budget(
            allocation.risk[user], state.budget[env, user], model.risk_sensitivity[user]
        )
        keep_if(allocation, user, asks & (not (model.enforce_budget & over)))
    if not model.continuous:
        grant_by_rising_risk(model, allocation, state.spare_users[env])
    for user in range(bandwidth_hz.size):
        granted += bandwidth_hz[user] > 0
    return requests if scaled_down else requests - granted


@helper
def _serve(model: Constants, world: WorldArrays, state: State, env: int, out: Outcome) -> None:
    """Judge the admitted tasks on the true channel and load, and keep the tally."""
    slot, tally, n_users = state.slot[env], state.tally[env], state.budget.shape[1]
    true, delays_s = slot_of(model, world, env, slot, slot + 1), out.delay_s[env]
    for user in range(n_users):
        task = task_in(model, true, user)
        delays_s[user] = task_delay_s(task, out.bandwidth_hz[env, user], out.compute_hz[env, user])
    reward, cost, arrived, served, admissions, overdrawn, new_runs = 0.0, 0.0, 0, 0, 0, 0, 0
    for user in range(n_users):
        admitted, risk = out.bandwidth_hz[env, user] > 0, out.risk[env, user]
        on_time = admitted & (delays_s[user] <= true.deadline_s[user])
        delays_s[user] = kept_if(delays_s[user], admitted)
        active, streak = world.active[env, slot, user], state.failure_streak[env, user]
        failed = active & (not on_time)
        state.failure_streak[env, user] = (streak + failed) * (not on_time)
        out.on_time[env, user] = on_time
        reward += on_time * world.weight[env, user]
        cost += risk
        arrived += active
        served += on_time
        admissions += admitted
        overdrawn += over_budget(risk, state.budget[env, user], model.risk_sensitivity[user])
        new_runs += failed & (streak == 0)
    out.reward[env], out.cost[env] = reward, cost
    tally["reward"] += reward
    tally["risk"] += cost
    tally["arrived"] += arrived
    tally["admitted"] += admissions
    tally["on_time"] += served
    tally["over_budget"] += overdrawn
    tally["failure_runs"] += new_runs
    state.slot_tir[env, slot] = served / arrived if arrived else math.nan


@helper
def finish_slot(
    model: Constants, world: WorldArrays, state: State, env: int, action: Array, out: Outcome
) -> None:
    """Repair `action`, serve the tasks and update the budgets."""
    allocation = Allocation(out.bandwidth_hz[env], out.compute_hz[env], out.risk[env])
    out.repairs[env] = _allocate(model, world, state, env, action, allocation)
    _serve(model, world, state, env, out)
    gate, budgets = state.gate[env], state.budget[env]
    for user in range(budgets.size):
        budgets[user] = budget_after(model, user, budgets[user], out.risk[env, user], gate)
        out.budget[env, user] = budgets[user]
    state.slot[env] += 1


@helper
def _leave_blank(out: Outcome, env: int) -> None:
    out.reward[env] = out.cost[env] = out.repairs[env] = 0
    for user in range(out.risk.shape[1]):
        out.bandwidth_hz[env, user] = out.compute_hz[env, user] = 0.0
        out.risk[env, user] = out.budget[env, user] = out.delay_s[env, user] = 0.0
        out.on_time[env, user] = False


@lean_kernel
def play_slot(
    model: Constants,
    world: WorldArrays,
    state: State,
    playing: Array,
    actions: Array,
    out: Outcome,
    supply: Array,
) -> None:
    """Play one slot where `playing`, and observe, in all environments that this thread can take
    from `supply`."""
    thread, piece = enrol(supply), max(1, _USERS_AT_A_TIME // state.budget.shape[1])
    while True:
        start, stop = take(supply, thread, state.slot.size, piece)
        if start == stop:
            return
        for env in range(start, stop):
            if playing[env] and state.slot[env] < state.slot_tir.shape[1]:
                finish_slot(model, world, state, env, actions[env], out)
            else:
                _leave_blank(out, env)
            begin_slot(model, world, state, env, out.observation[env])
