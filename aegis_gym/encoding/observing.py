"""Write the observation of a slot."""

from aegis_gym.encoding import observations as layout
from aegis_gym.model import equations
from aegis_gym.model.constants import Constants
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.scratch import Scratch
from aegis_gym.simulation.slot import Conditions, Tasks
from aegis_gym.support.compiling import Array, as_contiguous, helper


@helper
def observe(
    constants: Constants,
    tasks: Tasks,
    estimate: Conditions,
    ledger: Ledger,
    scratch: Scratch,
    observation: Array,
) -> None:
    """Call it after the gate, which leaves the reference risks in `scratch`."""
    _observe_users(
        tasks, ledger.budget, scratch.reference_risks, ledger.failure_streak, observation
    )
    _observe_servers(constants, estimate, ledger.backlog_cycles, scratch.spare, observation)
    if constants.has_offloading:
        first = layout.offloading_parts(constants.n_users, constants.n_servers).devices
        for user in range(constants.n_users):
            observation[first + user] = tasks.device_hz[user] / layout.DEVICE_UNIT_HZ
    smoothed_risk = ledger.smoothed_risk[0]
    observation[layout.SMOOTHED_RISK] = smoothed_risk
    observation[layout.GATE] = equations.gate_is_open(smoothed_risk, constants.gate_threshold)


@helper
def _observe_users(
    tasks: Tasks, budgets: Array, reference_risks: Array, streaks: Array, observation: Array
) -> None:
    """All of each user's row but its gain."""
    for user in range(budgets.size):
        row = observation[user * layout.ROW :]
        row[layout.ACTIVE] = tasks.active[user]
        row[layout.DATA] = tasks.data_bits[user] / layout.DATA_UNIT_BITS
        row[layout.CYCLES] = tasks.cycles[user] / layout.CYCLES_UNIT
        row[layout.DEADLINE] = tasks.deadline_s[user]
        row[layout.WEIGHT] = tasks.weight[user]
        row[layout.BUDGET] = budgets[user]
        row[layout.REFERENCE_RISK] = reference_risks[user]
        row[layout.STREAK] = streaks[user] / layout.STREAK_UNIT


@helper
def _observe_servers(
    constants: Constants,
    estimate: Conditions,
    backlog_cycles: Array,
    features: Array,
    observation: Array,
) -> None:
    """All gains, queues and backlogs. `features` is room for a number for each user."""
    n_servers = constants.n_servers
    parts = layout.offloading_parts(constants.n_users, n_servers)
    queue_sum_s = 0.0
    for server in range(n_servers):
        gains = as_contiguous(estimate.gain[server])
        for user in range(features.size):  # In a loop of their own, logarithms are vectorised.
            features[user] = layout.gain_feature(gains[user])
        for user in range(features.size):
            at = user * layout.ROW + layout.GAIN
            observation[at] = max(features[user], observation[at]) if server else features[user]
        compute_hz = constants.server_compute_hz[server]
        queue_s = equations.queue_delay_s(estimate.load_cycles[server], compute_hz)
        queue_sum_s += queue_s
        if constants.has_offloading:
            for user in range(features.size):
                observation[parts.gains + user * n_servers + server] = features[user]
            observation[parts.queues + server] = queue_s
            backlog_s = equations.queue_delay_s(backlog_cycles[server], compute_hz)
            observation[parts.backlogs + server] = backlog_s
    observation[layout.QUEUE] = queue_sum_s / n_servers
