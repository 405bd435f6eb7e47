"""Write the observation of a slot."""

from aegis_gym.encoding import observations as layout
from aegis_gym.model import equations
from aegis_gym.model.constants import Constants
from aegis_gym.support.compiling import Array, helper
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import Conditions


@helper
def observe_users(
    world: WorldArrays,
    env: int,
    slot: int,
    budgets: Array,
    reference_risks: Array,
    streaks: Array,
    observation: Array,
) -> None:
    """All of each user's row but its gain."""
    for user in range(budgets.size):
        row = observation[user * layout.ROW :]
        row[layout.ACTIVE] = world.active[env, slot, user]
        row[layout.DATA] = world.data_bits[env, slot, user] / layout.DATA_UNIT_BITS
        row[layout.CYCLES] = world.cycles[env, slot, user] / layout.CYCLES_UNIT
        row[layout.DEADLINE] = world.deadline_s[env, slot, user]
        row[layout.WEIGHT] = world.weight[env, user]
        row[layout.BUDGET] = budgets[user]
        row[layout.REFERENCE_RISK] = reference_risks[user]
        row[layout.STREAK] = streaks[user] / layout.STREAK_UNIT


@helper
def observe_servers(
    constants: Constants,
    seen: Conditions,
    devices_hz: Array,
    backlog_cycles: Array,
    features: Array,
    observation: Array,
) -> None:
    """All gains, queues and backlogs, and each user's own compute. `features` is room for a number
    for each user."""
    n_servers, queue_sum_s = constants.n_servers, 0.0
    parts = layout.offloading_parts(constants.n_users, n_servers)
    for server in range(n_servers):
        gains, compute_hz = seen.gain[server, seen.row], constants.server_compute_hz[server]
        for user in range(features.size):  # In a loop of their own, logarithms are vectorised.
            features[user] = layout.gain_feature(gains[user])
        for user in range(features.size):
            at = user * layout.ROW + layout.GAIN
            observation[at] = max(features[user], observation[at]) if server else features[user]
        queue_s = equations.queue_delay_s(seen.load_cycles[server, seen.row], compute_hz)
        queue_sum_s += queue_s
        if constants.has_offloading:
            for user in range(features.size):
                observation[parts.gains + user * n_servers + server] = features[user]
            observation[parts.queues + server] = queue_s
            backlog_s = equations.queue_delay_s(backlog_cycles[server], compute_hz)
            observation[parts.backlogs + server] = backlog_s
    observation[layout.QUEUE] = queue_sum_s / n_servers
    if constants.has_offloading:
        for user in range(features.size):
            observation[parts.devices + user] = devices_hz[user] / layout.DEVICE_UNIT_HZ


@helper
def observe_gate(constants: Constants, smoothed_risk: float, observation: Array) -> None:
    observation[layout.SMOOTHED_RISK] = smoothed_risk
    observation[layout.GATE] = equations.gate_is_open(smoothed_risk, constants.gate_threshold)
