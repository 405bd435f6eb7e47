"""One slot of the model, on explicit state. Read `begin_slot` and `finish_slot` first.

Each function works on the environment `env` of a batch, and writes the `row` of an `Outcome`.
"""

import math

from aegis_gym.encoding.observing import observe_gate, observe_servers, observe_users
from aegis_gym.model import equations
from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.rules import COMPUTE, budget_after, energy_of, over_budget, reward_of
from aegis_gym.simulation.delays import fill_delays
from aegis_gym.simulation.gate import fill_reference_risks, smooth_risk
from aegis_gym.simulation.repair import repair
from aegis_gym.simulation.state import Delays, Outcome, Scratch, State
from aegis_gym.support.compiling import Array, helper, kept_if
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import estimate_of, truth_of


@helper
def begin_slot(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    scratch: Scratch,
    observation: Array,
) -> None:
    """Tasks arrive. Their reference risks set the gate, and the scheduler sees the estimate."""
    slot, risks = state.slot[env], scratch.reference_risks
    seen, backlogs = estimate_of(world, env, slot), state.backlog_cycles[env]
    fill_reference_risks(constants, world, state, env, seen, risks)
    state.smoothed_risk[env] = smooth_risk(
        world.active[env, slot], slot, risks, state.recent_risk[env]
    )
    observe_users(
        world, env, slot, state.budget[env], risks, state.failure_streak[env], observation
    )
    observe_servers(constants, seen, world.device_hz[env], backlogs, scratch.spare, observation)
    observe_gate(constants, state.smoothed_risk[env], observation)


@helper
def finish_slot(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    requests: Array,
    scratch: Scratch,
    out: Outcome,
    row: int,
) -> None:
    """The requests are made feasible, the tasks run, and the budgets and backlogs follow."""
    repair(constants, world, state, env, requests, scratch, out, row)
    _run_tasks(constants, world, state, env, scratch, out, row)
    fill_rewards(constants, world, env, state.slot[env], out, row, out.task_reward[row])
    _tally(constants, world, state, env, out, row)
    _update_budgets(constants, state, env, out, row)
    _update_backlogs(constants, world, state, env, scratch.used_hz, out, row)
    state.slot[env] += 1


@helper
def _run_tasks(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    scratch: Scratch,
    out: Outcome,
    row: int,
) -> None:
    """Each admitted task's delay and energy under the true channel and load."""
    true = Delays(out.upload_s[row], out.queue_s[row], out.compute_s[row], out.delay_s[row])
    slot, places = state.slot[env], out.place[row]
    fill_delays(constants, world, state, env, truth_of(world, env, slot), scratch, out, row, true)
    for user in range(places.size):
        deadline_s, busy_s = (
            world.deadline_s[env, slot, user],
            (true.upload_s[user], true.compute_s[user]),
        )
        out.energy_j[row, user] = energy_of(constants, user, deadline_s, places[user], *busy_s)
        is_in_time = equations.is_on_time(true.total_s[user], deadline_s)
        out.on_time[row, user] = (places[user] != REJECTED) & is_in_time


@helper
def fill_rewards(
    constants: Constants,
    world: WorldArrays,
    env: int,
    slot: int,
    out: Outcome,
    row: int,
    rewards: Array,
) -> None:
    for user in range(rewards.size):
        if constants.own_reward and not world.active[env, slot, user]:
            rewards[user] = 0.0
            continue
        is_admitted = out.place[row, user] != REJECTED
        accuracy = kept_if(constants.accuracy[out.variant[row, user]], is_admitted)
        task = world.weight[env, user], world.deadline_s[env, slot, user]
        outcome = out.delay_s[row, user], out.risk[row, user], accuracy, out.energy_j[row, user]
        rewards[user] = reward_of(constants, *task, *outcome)


@helper
def _tally(
    constants: Constants, world: WorldArrays, state: State, env: int, out: Outcome, row: int
) -> None:
    """The slot's sums, and the running sums behind the episode's metrics."""
    slot, tally = state.slot[env], state.tally[env]
    arrived = served = admissions = overdrawn = new_runs = 0
    for user in range(constants.n_users):
        active, on_time = world.active[env, slot, user], out.on_time[row, user]
        failed, streak = active & (not on_time), state.failure_streak[env, user]
        state.failure_streak[env, user] = 0 if on_time else streak + failed
        arrived += active
        served += on_time
        admissions += out.place[row, user] != REJECTED
        risk, budget = out.risk[row, user], state.budget[env, user]
        overdrawn += over_budget(risk, budget, constants.risk_sensitivity[user])
        new_runs += failed & (streak == 0)
    reward = cost = 0.0
    for user in range(constants.n_users):
        reward += out.task_reward[row, user]
        cost += out.risk[row, user]
    out.reward[row], out.cost[row] = reward, cost
    tally["reward"] += reward
    tally["risk"] += cost
    tally["arrived"] += arrived
    tally["admitted"] += admissions
    tally["on_time"] += served
    tally["over_budget"] += overdrawn
    tally["failure_runs"] += new_runs
    state.slot_tir[env, slot] = served / arrived if arrived else math.nan


@helper
def _update_budgets(constants: Constants, state: State, env: int, out: Outcome, row: int) -> None:
    budgets, risks, smoothed_risk = state.budget[env], out.risk[row], state.smoothed_risk[env]
    gate = equations.gate_is_open(smoothed_risk, constants.gate_threshold)
    for user in range(budgets.size):
        budget = budget_after(constants, user, budgets[user], risks[user], gate, smoothed_risk)
        out.budget[row, user] = budgets[user] = budget


@helper
def _update_backlogs(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    used_hz: Array,
    out: Outcome,
    row: int,
) -> None:
    backlog_cycles = state.backlog_cycles[env]
    for server in range(constants.n_servers):
        if constants.has_backlog:
            backlog_cycles[server] = equations.next_backlog_cycles(
                backlog_cycles[server],
                world.load_cycles[env, server, state.slot[env] + 1],
                constants.server_compute_hz[server],
                used_hz[server, COMPUTE],
                constants.slot_s,
            )
        out.backlog_cycles[row, server] = backlog_cycles[server]
