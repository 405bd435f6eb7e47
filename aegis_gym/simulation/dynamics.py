"""One slot of the model, on explicit state.

Logarithms and exponentials stand in loops of their own, over all users and with no branch, which
the compiler can vectorise. What they give for users with no request is dropped. A user's own
function is called in a second form of the loop, and only for real requests.
"""

import math

from aegis_gym.model import equations
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.rules import COMPUTE, budget_after, over_budget, reward_of, risk_of, upload_s
from aegis_gym.simulation.observing import begin_slot
from aegis_gym.simulation.repair import grant_by_rising_risk, keep_if, request
from aegis_gym.simulation.state import (
    Conditions,
    Outcome,
    Scratch,
    State,
    estimate_of,
    server_queue_s,
    truth_of,
)
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.support.elementary import kept_if, prefetch
from aegis_gym.support.threads import enrol, take
from aegis_gym.world.arrays import WorldArrays

_USERS_AT_A_TIME = 320
"""A thread takes this much at once; in smaller pieces, threads would write the same cache lines."""


@helper
def _fill_delays(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    conditions: Conditions,
    scratch: Scratch,
    out: Outcome,
) -> None:
    """Write each request's delay and its three parts under these conditions; 0 with no request."""
    slot, n_users, place = state.slot[env], constants.n_users, out.place[env]
    uploads_s, queues_s, computes_s = out.upload_s[env], out.queue_s[env], out.compute_s[env]
    bandwidth_hz, received_w = out.bandwidth_hz[env], scratch.received_w
    for server in range(constants.n_servers):
        queue_s = server_queue_s(constants, conditions, state.backlog_cycles[env], server)
        gains = conditions.gain[server, conditions.row]
        for user in range(n_users):
            here = place[user] == FIRST_SERVER + server
            if here | (server == 0):
                received_w[user] = constants.transmit_power_w[user] * gains[user]
                queues_s[user] = kept_if(queue_s, here)
    data_bits, cycles = world.data_bits[env, slot], world.cycles[env, slot]
    speed_hz = out.compute_hz[env]
    if constants.has_offloading:
        for user in range(n_users):
            variant, on_device = out.variant[env, user], place[user] == DEVICE
            scratch.data_bits[user] = data_bits[user] * constants.data_factor[variant]
            scratch.cycles[user] = cycles[user] * constants.cycles_factor[variant]
            scratch.speed_hz[user] = world.device_hz[env, user] if on_device else speed_hz[user]
        data_bits, cycles, speed_hz = scratch.data_bits, scratch.cycles, scratch.speed_hz
    if constants.own_rate:
        for user in range(n_users):
            link = data_bits[user], bandwidth_hz[user], received_w[user]
            uploads_s[user] = upload_s(constants, *link) if bandwidth_hz[user] > 0 else 0.0
    else:
        for user in range(n_users):
            link = data_bits[user], bandwidth_hz[user], received_w[user]
            uploads_s[user] = kept_if(upload_s(constants, *link), bandwidth_hz[user] > 0)
    for user in range(n_users):
        compute_s = equations.compute_delay_s(cycles[user], speed_hz[user])
        computes_s[user] = kept_if(compute_s, speed_hz[user] > 0)
    delays_s = out.delay_s[env]
    for user in range(n_users):
        delays_s[user] = equations.end_to_end_delay_s(
            uploads_s[user], queues_s[user], computes_s[user]
        )


@helper
def allocate(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    action: Array,
    scratch: Scratch,
    out: Outcome,
) -> int:
    """Write the feasible allocation for `action`; the number of requests that it changed."""
    slot, place, risks, delays_s = state.slot[env], out.place[env], out.risk[env], out.delay_s[env]
    deadlines_s, sensitivity = world.deadline_s[env, slot], constants.risk_sensitivity
    scaled_down = request(constants, world.active[env, slot], action, out, env)
    _fill_delays(constants, world, state, env, estimate_of(world, env, slot), scratch, out)
    if constants.own_risk:
        for user in range(place.size):
            task = delays_s[user], deadlines_s[user], sensitivity[user]
            risks[user] = risk_of(constants, *task) if place[user] != REJECTED else 0.0
    else:
        for user in range(place.size):
            risks[user] = risk_of(constants, delays_s[user], deadlines_s[user], sensitivity[user])
    requests = granted = 0
    for user in range(place.size):
        asks = place[user] != REJECTED
        requests += asks
        over = over_budget(risks[user], state.budget[env, user], sensitivity[user])
        keep_if(out, env, user, asks & (not (constants.enforce_budget & over)))
    if not constants.continuous:
        grant_by_rising_risk(constants, scratch, out, env)
    for user in range(place.size):
        granted += place[user] != REJECTED
    return requests if scaled_down else requests - granted


@helper
def _fill_rewards(
    constants: Constants, world: WorldArrays, slot: int, env: int, scratch: Scratch, out: Outcome
) -> None:
    """Write each task's energy and reward, from its true delay."""
    deadlines_s, energies_j, accuracy = (
        world.deadline_s[env, slot],
        out.energy_j[env],
        scratch.values,
    )
    weight, delays_s, rewards = world.weight[env], out.delay_s[env], out.task_reward[env]
    for user in range(rewards.size):
        power_w, busy_s = constants.transmit_power_w[user], out.upload_s[env, user]
        energies_j[user] = equations.energy_j(power_w, busy_s, deadlines_s[user])
        accuracy[user] = out.place[env, user] != REJECTED
    if constants.has_offloading:
        for user in range(rewards.size):
            accuracy[user] *= constants.accuracy[out.variant[env, user]]
            if out.place[env, user] == DEVICE:
                power_w, busy_s = constants.device_power_w, delays_s[user]
                energies_j[user] = equations.energy_j(power_w, busy_s, deadlines_s[user])
    if constants.own_reward:
        for user in range(rewards.size):
            rewards[user] = 0.0
            if world.active[env, slot, user]:
                outcome = delays_s[user], out.risk[env, user], accuracy[user], energies_j[user]
                rewards[user] = reward_of(constants, weight[user], deadlines_s[user], *outcome)
    else:
        for user in range(rewards.size):
            outcome = delays_s[user], 0.0, accuracy[user], energies_j[user]
            rewards[user] = reward_of(constants, weight[user], deadlines_s[user], *outcome)


@helper
def _tally(constants: Constants, world: WorldArrays, state: State, env: int, out: Outcome) -> None:
    slot, tally = state.slot[env], state.tally[env]
    arrived = served = admissions = overdrawn = new_runs = 0
    for user in range(constants.n_users):
        admitted, deadline_s = out.place[env, user] != REJECTED, world.deadline_s[env, slot, user]
        on_time = admitted & equations.is_on_time(out.delay_s[env, user], deadline_s)
        active, streak = world.active[env, slot, user], state.failure_streak[env, user]
        failed = active & (not on_time)
        state.failure_streak[env, user] = 0 if on_time else streak + failed
        out.on_time[env, user] = on_time
        arrived += active
        served += on_time
        admissions += admitted
        risk, budget = out.risk[env, user], state.budget[env, user]
        overdrawn += over_budget(risk, budget, constants.risk_sensitivity[user])
        new_runs += failed & (streak == 0)
    reward = cost = 0.0
    for user in range(constants.n_users):
        reward += out.task_reward[env, user]
        cost += out.risk[env, user]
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
def _update_budgets(constants: Constants, state: State, env: int, out: Outcome) -> None:
    budgets, risks, smoothed_risk = state.budget[env], out.risk[env], state.smoothed_risk[env]
    gate = equations.gate_is_open(smoothed_risk, constants.gate_threshold)
    for user in range(budgets.size):
        budget = budget_after(constants, user, budgets[user], risks[user], gate, smoothed_risk)
        out.budget[env, user] = budgets[user] = budget


@helper
def finish_slot(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    action: Array,
    scratch: Scratch,
    out: Outcome,
) -> None:
    """Repair `action`, judge the tasks on the true channel and load, and update the state."""
    slot, backlog_cycles = state.slot[env], state.backlog_cycles[env]
    out.repairs[env] = allocate(constants, world, state, env, action, scratch, out)
    truth = truth_of(world, env, slot)
    _fill_delays(constants, world, state, env, truth, scratch, out)
    _fill_rewards(constants, world, slot, env, scratch, out)
    _tally(constants, world, state, env, out)
    _update_budgets(constants, state, env, out)
    for server in range(constants.n_servers):
        if constants.has_backlog:
            backlog_cycles[server] = equations.next_backlog_cycles(
                backlog_cycles[server],
                truth.load_cycles[server, truth.row],
                constants.server_compute_hz[server],
                scratch.used_hz[server, COMPUTE],
                constants.slot_s,
            )
        out.backlog_cycles[env, server] = backlog_cycles[server]
    state.slot[env] += 1


@helper
def _prefetch_row(world: WorldArrays, env: int, row: int) -> None:
    """Each environment's rows lie far apart, where the processor cannot foresee them."""
    prefetch(world.active[env, row])
    prefetch(world.data_bits[env, row])
    prefetch(world.cycles[env, row])
    prefetch(world.deadline_s[env, row])
    prefetch(world.gain[env, 0, row])
    prefetch(world.load_cycles[env, 0, row : row + 1])


@lean_kernel
def play_slot(
    constants: Constants,
    world: WorldArrays,
    state: State,
    playing: Array,
    actions: Array,
    out: Outcome,
    supply: Array,
    scratch: Scratch,
) -> None:
    """Play one slot where `playing`, and observe, in all environments that this thread can take
    from `supply`. Elsewhere only the observation is written."""
    thread, piece = enrol(supply), max(1, _USERS_AT_A_TIME // constants.n_users)
    while True:
        start, stop = take(supply, thread, state.slot.size, piece)
        if start == stop:
            return
        for env in range(start, stop):
            if env + 1 < state.slot.size and state.slot[env + 1] < state.slot_tir.shape[1]:
                for row in range(state.slot[env + 1], state.slot[env + 1] + 2):
                    _prefetch_row(world, env + 1, row)
            if playing[env] and state.slot[env] < state.slot_tir.shape[1]:
                finish_slot(constants, world, state, env, actions[env], scratch, out)
            begin_slot(constants, world, state, env, scratch, out.observation[env])
