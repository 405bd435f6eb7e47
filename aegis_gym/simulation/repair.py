"""Turn any requests into a feasible allocation. Repair knows only the estimate."""

from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.requests import request_of
from aegis_gym.model.rules import admit, grant_nothing, over_budget, risk_of, server_of
from aegis_gym.simulation.delays import fill_delays
from aegis_gym.simulation.state import Delays, Outcome, Scratch, State
from aegis_gym.support.compiling import Array, any_int, helper, kept_if
from aegis_gym.support.heap import sort_falling
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import estimate_of

FLOAT32_STEP = 2.0**-24


@helper
def _keep_if(out: Outcome, row: int, user: int, keep: bool) -> None:
    """Otherwise reject."""
    out.place[row, user] *= keep
    out.variant[row, user] *= keep
    out.bandwidth_hz[row, user] = kept_if(out.bandwidth_hz[row, user], keep)
    out.compute_hz[row, user] = kept_if(out.compute_hz[row, user], keep)
    out.risk[row, user] = kept_if(out.risk[row, user], keep)


@helper
def _take_requests(active: Array, requests: Array, out: Outcome, row: int) -> int:
    """Write what the users with a task ask for; how many of them ask."""
    count = 0
    for user in range(active.size):
        option, has_task = request_of(requests, user), active[user]
        out.place[row, user] = has_task * option.place
        out.variant[row, user] = has_task * option.variant
        out.bandwidth_hz[row, user] = kept_if(option.bandwidth_hz, has_task)
        out.compute_hz[row, user] = kept_if(option.compute_hz, has_task)
        count += has_task & (option.place != REJECTED)
    return count


@helper
def _scale_down(amounts_hz: Array, total_hz: float) -> bool:
    """Make continuous shares fit; whether they were over by more than an action's rounding."""
    share = 0.0
    for user in range(amounts_hz.size):
        share += amounts_hz[user] / total_hz
    for user in range(amounts_hz.size):
        amounts_hz[user] /= max(share, 1.0)
    return share > 1 + amounts_hz.size * FLOAT32_STEP


@helper
def _grant_by_rising_risk(constants: Constants, scratch: Scratch, out: Outcome, row: int) -> None:
    """Keep requests in order of risk, then of user, and reject those that no longer fit."""
    bandwidth_hz, compute_hz = out.bandwidth_hz[row], out.compute_hz[row]
    asking, count = scratch.order, any_int(0)
    for user in range(asking.size):
        asking[count] = user
        count += bandwidth_hz[user] > 0
    sort_falling(asking, out.risk[row], count, scratch.spare_order, scratch.spare)
    grant_nothing(scratch.used_hz)
    for k in range(count - 1, -1, -1):
        user = asking[k]
        server = server_of(out.place[row, user])
        fits = admit(constants, scratch.used_hz, server, bandwidth_hz[user], compute_hz[user])
        _keep_if(out, row, user, fits)


@helper
def repair(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    requests: Array,
    scratch: Scratch,
    out: Outcome,
    row: int,
) -> None:
    """Write the allocation, its predicted risks, and the number of requests that were changed."""
    slot, places, risks = state.slot[env], out.place[row], out.risk[row]
    asking, scaled_down = _take_requests(world.active[env, slot], requests, out, row), False
    if constants.continuous:
        scaled_down = _scale_down(out.bandwidth_hz[row], constants.server_bandwidth_hz[0])
        scaled_down |= _scale_down(out.compute_hz[row], constants.server_compute_hz[0])
    room = scratch.predicted
    predicted, seen = Delays(room[0], room[1], room[2], room[3]), estimate_of(world, env, slot)
    fill_delays(constants, world, state, env, seen, scratch, out, row, predicted)
    deadlines_s, sensitivity = world.deadline_s[env, slot], constants.risk_sensitivity
    for user in range(places.size):  # In a loop of their own, the exponentials are vectorised.
        if constants.own_risk and places[user] == REJECTED:
            continue
        delay_s = predicted.total_s[user]
        risks[user] = risk_of(constants, delay_s, deadlines_s[user], sensitivity[user])
    for user in range(places.size):
        over = over_budget(risks[user], state.budget[env, user], sensitivity[user])
        _keep_if(
            out, row, user, (places[user] != REJECTED) & (not (constants.enforce_budget & over))
        )
    if not constants.continuous:
        _grant_by_rising_risk(constants, scratch, out, row)
    granted = 0
    for user in range(places.size):
        granted += places[user] != REJECTED
    out.repairs[row] = asking if scaled_down else asking - granted
