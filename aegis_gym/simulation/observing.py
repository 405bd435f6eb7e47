"""The start of a slot: its reference risk, the gate and the observation."""

from aegis_gym.encoding import observations as layout
from aegis_gym.model import equations
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import risk_of, upload_s
from aegis_gym.simulation.state import Conditions, Scratch, State, estimate_of, server_queue_s
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.elementary import kept_if
from aegis_gym.world.arrays import WorldArrays


@helper
def _reference_risk(
    constants: Constants,
    world: WorldArrays,
    env: int,
    slot: int,
    user: int,
    gain: float,
    queue_s: float,
) -> float:
    """Of variant 0 with the reference allocation."""
    data_bits = world.data_bits[env, slot, user] * constants.data_factor[0]
    cycles = world.cycles[env, slot, user] * constants.cycles_factor[0]
    received_w = constants.transmit_power_w[user] * gain
    delay_s = equations.end_to_end_delay_s(
        upload_s(constants, data_bits, constants.reference_bandwidth_hz, received_w),
        queue_s,
        equations.compute_delay_s(cycles, constants.reference_compute_hz),
    )
    deadline_s = world.deadline_s[env, slot, user]
    return risk_of(constants, delay_s, deadline_s, constants.risk_sensitivity[user])


@helper
def _fill_reference_risks(
    constants: Constants, world: WorldArrays, state: State, env: int, seen: Conditions, risks: Array
) -> None:
    """Each at the server where it is lowest."""
    slot = state.slot[env]
    for user in range(risks.size):
        risks[user] = 1.0
    for server in range(constants.n_servers):
        gains = seen.gain[server, seen.row]
        queue_s = server_queue_s(constants, seen, state.backlog_cycles[env], server)
        if constants.own_rate or constants.own_risk:
            for user in range(risks.size):
                if world.active[env, slot, user]:
                    risk = _reference_risk(constants, world, env, slot, user, gains[user], queue_s)
                    risks[user] = min(risks[user], risk)
        else:  # With no branch inside, the compiler can vectorise the loop.
            for user in range(risks.size):
                risk = _reference_risk(constants, world, env, slot, user, gains[user], queue_s)
                risks[user] = min(risks[user], risk)


@helper
def _observe_servers(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    seen: Conditions,
    scratch: Scratch,
    observation: Array,
) -> None:
    """Write all gains, queues and backlogs, and each user's own compute."""
    n_servers, features = constants.n_servers, scratch.received_w
    parts, queue_sum_s = layout.offloading_parts(constants.n_users, n_servers), 0.0
    for server in range(n_servers):
        gains, compute_hz = seen.gain[server, seen.row], constants.server_compute_hz[server]
        for user in range(features.size):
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
            backlog_s = equations.queue_delay_s(state.backlog_cycles[env, server], compute_hz)
            observation[parts.backlogs + server] = backlog_s
    observation[layout.QUEUE] = queue_sum_s / n_servers
    if constants.has_offloading:
        for user in range(features.size):
            observation[parts.devices + user] = world.device_hz[env, user] / layout.DEVICE_UNIT_HZ


@helper
def begin_slot(
    constants: Constants,
    world: WorldArrays,
    state: State,
    env: int,
    scratch: Scratch,
    observation: Array,
) -> None:
    """Assess the coming slot's reference risk, and write the observation."""
    slot, risks = state.slot[env], scratch.values
    seen, risk_sum, n_active = estimate_of(world, env, slot), 0.0, 0
    _fill_reference_risks(constants, world, state, env, seen, risks)
    _observe_servers(constants, world, state, env, seen, scratch, observation)
    for user in range(risks.size):
        active, at = world.active[env, slot, user], user * layout.ROW
        risk = kept_if(risks[user], active)
        risk_sum += risk
        n_active += active
        observation[at + layout.ACTIVE] = active
        observation[at + layout.DATA] = world.data_bits[env, slot, user] / layout.DATA_UNIT_BITS
        observation[at + layout.CYCLES] = world.cycles[env, slot, user] / layout.CYCLES_UNIT
        observation[at + layout.DEADLINE] = world.deadline_s[env, slot, user]
        observation[at + layout.WEIGHT] = world.weight[env, user]
        observation[at + layout.BUDGET] = state.budget[env, user]
        observation[at + layout.REFERENCE_RISK] = risk
        observation[at + layout.STREAK] = state.failure_streak[env, user] / layout.STREAK_UNIT

    recent, recent_sum = state.recent_risk[env], 0.0
    recent[slot % recent.size] = risk_sum / n_active if n_active else recent[slot % recent.size - 1]
    for k in range(recent.size):
        recent_sum += recent[k]
    smoothed_risk = state.smoothed_risk[env] = recent_sum / min(recent.size, slot + 1)
    observation[layout.SMOOTHED_RISK] = smoothed_risk
    observation[layout.GATE] = equations.gate_is_open(smoothed_risk, constants.gate_threshold)
