"""Turn any action into a feasible allocation."""

from aegis_gym.encoding.actions import PLACED_ENTRIES, amount_of_entry, share_of_entry
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED, Constants
from aegis_gym.model.rules import BANDWIDTH, COMPUTE, has_room
from aegis_gym.simulation.state import Outcome, Scratch
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.elementary import kept_if
from aegis_gym.support.heap import sort_falling

FLOAT32_STEP = 2.0**-24


@helper
def keep_if(out: Outcome, env: int, user: int, keep: bool) -> None:
    """Otherwise reject."""
    out.place[env, user] *= keep
    out.variant[env, user] *= keep
    out.bandwidth_hz[env, user] = kept_if(out.bandwidth_hz[env, user], keep)
    out.compute_hz[env, user] = kept_if(out.compute_hz[env, user], keep)
    out.risk[env, user] = kept_if(out.risk[env, user], keep)


@helper
def _request_places(
    constants: Constants, active: Array, action: Array, out: Outcome, env: int
) -> None:
    for user in range(active.size):
        entries = action[PLACED_ENTRIES * user :]
        place, variant = int(entries[0]), int(entries[1])
        asks = active[user] & (place != REJECTED) & ((place != DEVICE) | constants.has_device)
        at_server = asks & (place >= FIRST_SERVER)
        out.place[env, user], out.variant[env, user] = asks * place, asks * variant
        bandwidth_hz = constants.bandwidth_levels_hz[int(entries[2])]
        out.bandwidth_hz[env, user] = kept_if(bandwidth_hz, at_server)
        out.compute_hz[env, user] = kept_if(constants.compute_levels_hz[int(entries[3])], at_server)


@helper
def _request_levels(
    constants: Constants, active: Array, action: Array, bandwidth_hz: Array, compute_hz: Array
) -> None:
    for user in range(active.size):
        bandwidth = amount_of_entry(action[2 * user], constants.bandwidth_levels_hz)
        compute = amount_of_entry(action[2 * user + 1], constants.compute_levels_hz)
        asks = active[user] & (bandwidth > 0) & (compute > 0)
        bandwidth_hz[user], compute_hz[user] = kept_if(bandwidth, asks), kept_if(compute, asks)


@helper
def _request_shares(
    constants: Constants, active: Array, action: Array, bandwidth_hz: Array, compute_hz: Array
) -> bool:
    """Scale the shares down to fit; whether that was a repair."""
    bandwidth_sum = compute_sum = 0.0
    for user in range(active.size):
        bandwidth, compute = share_of_entry(action[2 * user]), share_of_entry(action[2 * user + 1])
        asks = active[user] & (bandwidth > 0) & (compute > 0)
        bandwidth_hz[user], compute_hz[user] = asks * bandwidth, asks * compute
        bandwidth_sum += bandwidth_hz[user]
        compute_sum += compute_hz[user]
    for user in range(active.size):
        bandwidth_hz[user] *= constants.server_bandwidth_hz[0] / max(bandwidth_sum, 1.0)
        compute_hz[user] *= constants.server_compute_hz[0] / max(compute_sum, 1.0)
    return max(bandwidth_sum, compute_sum) > 1 + active.size * FLOAT32_STEP


@helper
def request(constants: Constants, active: Array, action: Array, out: Outcome, env: int) -> bool:
    """Write what active users ask for; whether their shares had to be scaled down."""
    if action.size == PLACED_ENTRIES * active.size:
        _request_places(constants, active, action, out, env)
        return False
    bandwidth_hz, compute_hz, scaled_down = out.bandwidth_hz[env], out.compute_hz[env], False
    if constants.continuous:
        scaled_down = _request_shares(constants, active, action, bandwidth_hz, compute_hz)
    else:
        _request_levels(constants, active, action, bandwidth_hz, compute_hz)
    place, variant = out.place[env], out.variant[env]
    for user in range(active.size):
        place[user], variant[user] = FIRST_SERVER * (bandwidth_hz[user] > 0), 0
    return scaled_down


@helper
def grant_by_rising_risk(constants: Constants, scratch: Scratch, out: Outcome, env: int) -> None:
    """Keep requests in order of risk, then of user, and reject those that no longer fit."""
    bandwidth_hz, compute_hz, risk = out.bandwidth_hz[env], out.compute_hz[env], out.risk[env]
    asking, count = scratch.order, 0
    for user in range(asking.size):
        asking[count] = user
        count += bandwidth_hz[user] > 0
    sort_falling(asking, risk, count, scratch.spare_order, scratch.values)
    used_hz = scratch.used_hz
    for server in range(constants.n_servers):
        used_hz[server, BANDWIDTH] = used_hz[server, COMPUTE] = 0.0
    for k in range(count - 1, -1, -1):
        user = asking[k]
        server = out.place[env, user] - FIRST_SERVER
        room = has_room(constants, used_hz, server, bandwidth_hz[user], compute_hz[user])
        keep_if(out, env, user, room)
        used_hz[server, BANDWIDTH] += bandwidth_hz[user]
        used_hz[server, COMPUTE] += compute_hz[user]
