"""Turn any requests into a feasible allocation. Repair knows only the estimate."""

from aegis_gym.model.capacity import admit, grant_nothing
from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.requests import request_of
from aegis_gym.model.rules import over_budget, risk_of
from aegis_gym.model.tasks import server_of
from aegis_gym.simulation.delays import Delays, fill_delays
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.scratch import Scratch
from aegis_gym.simulation.slot import Conditions, Grants, Tasks
from aegis_gym.support.compiling import Array, any_int, helper, kept_if
from aegis_gym.support.heap import sort_falling

FLOAT32_STEP = 2.0**-24


@helper
def repair(
    constants: Constants,
    tasks: Tasks,
    estimate: Conditions,
    ledger: Ledger,
    requests: Array,
    scratch: Scratch,
    grants: Grants,
) -> int:
    """Write the `grants`. The result is the number of requests that were changed."""
    n_asking = _take_requests(tasks.active, requests, grants)
    scaled_down = False
    if constants.continuous:
        scaled_down = scale_down(grants.bandwidth_hz, constants.server_bandwidth_hz[0])
        scaled_down |= scale_down(grants.compute_hz, constants.server_compute_hz[0])
    predicted = Delays(scratch.upload_s, scratch.queue_s, scratch.compute_s, scratch.delay_s)
    fill_delays(constants, tasks, estimate, ledger.backlog_cycles, grants, scratch, predicted)
    _keep_within_budget(constants, tasks.deadline_s, predicted.total_s, ledger.budget, grants)
    if not constants.continuous:
        _grant_by_rising_risk(constants, scratch, grants)
    n_granted = 0
    for user in range(constants.n_users):
        n_granted += grants.place[user] != REJECTED
    return n_asking if scaled_down else n_asking - n_granted


@helper
def _keep_if(grants: Grants, user: int, keep: bool) -> None:
    """Otherwise reject."""
    grants.place[user] *= keep
    grants.variant[user] *= keep
    grants.bandwidth_hz[user] = kept_if(grants.bandwidth_hz[user], keep)
    grants.compute_hz[user] = kept_if(grants.compute_hz[user], keep)
    grants.risk[user] = kept_if(grants.risk[user], keep)


@helper
def _take_requests(active: Array, requests: Array, grants: Grants) -> int:
    """Write what the users with a task ask for. The result is the number of those who ask."""
    count = 0
    for user in range(active.size):
        request = request_of(requests, user)
        has_task = active[user]
        grants.place[user] = has_task * request.place
        grants.variant[user] = has_task * request.variant
        grants.bandwidth_hz[user] = kept_if(request.bandwidth_hz, has_task)
        grants.compute_hz[user] = kept_if(request.compute_hz, has_task)
        count += has_task & (request.place != REJECTED)
    return count


@helper
def scale_down(amounts_hz: Array, total_hz: float) -> bool:
    """Make continuous shares fit; whether they were over by more than an action's rounding."""
    share = 0.0
    for user in range(amounts_hz.size):
        share += amounts_hz[user] / total_hz
    for user in range(amounts_hz.size):
        amounts_hz[user] /= max(share, 1.0)
    return share > 1 + amounts_hz.size * FLOAT32_STEP


@helper
def _keep_within_budget(
    constants: Constants, deadlines_s: Array, delays_s: Array, budgets: Array, grants: Grants
) -> None:
    """Write each request's risk. If budgets are enforced, reject those that exceed theirs."""
    risks = grants.risk
    sensitivity = constants.risk_sensitivity
    for user in range(risks.size):  # In a loop of their own, the exponentials are vectorised.
        if constants.own_risk and grants.place[user] == REJECTED:
            continue
        risks[user] = risk_of(constants, delays_s[user], deadlines_s[user], sensitivity[user])
    for user in range(risks.size):
        is_over = over_budget(risks[user], budgets[user], sensitivity[user])
        is_refused = constants.enforce_budget & is_over
        _keep_if(grants, user, (grants.place[user] != REJECTED) & (not is_refused))


@helper
def _grant_by_rising_risk(constants: Constants, scratch: Scratch, grants: Grants) -> None:
    """Keep requests in order of risk, then of user, and reject those that no longer fit."""
    asking = scratch.order
    count = any_int(0)
    for user in range(asking.size):
        asking[count] = user
        count += grants.bandwidth_hz[user] > 0
    sort_falling(asking, grants.risk, count, scratch.spare_order, scratch.spare)
    grant_nothing(grants.used_hz)
    for k in range(count - 1, -1, -1):
        user = asking[k]
        server = server_of(grants.place[user])
        fits = admit(
            constants, grants.used_hz, server, grants.bandwidth_hz[user], grants.compute_hz[user]
        )
        _keep_if(grants, user, fits)
