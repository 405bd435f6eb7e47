"""The options that explain a failed task in the replay, and the limits that ruled them out."""

import numpy as np

from aegis_agents.benchmark.running.causes import (
    History,
    PastSlot,
    fill_option_delays,
    is_ruled_out_by_budget,
    past_slot,
    task_under,
)
from aegis_gym.encoding.options import OptionArrays, option_at
from aegis_gym.model.capacity import BANDWIDTH, COMPUTE, fits
from aegis_gym.model.constants import DEVICE, REJECTED, Constants
from aegis_gym.model.equations import is_on_time
from aegis_gym.model.requests import BANDWIDTH_HZ, COMPUTE_HZ, request_of
from aegis_gym.model.rules import risk_of, task_risk
from aegis_gym.model.tasks import Option, server_of
from aegis_gym.model.work import task_delay
from aegis_gym.simulation.repair import scale_down
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.arrays import WorldArrays

ROLES = ("nearest", "fastest_that_fits", "refused")
"""A failed task has up to three options: the one that came nearest to saving it, the fastest one
that fits if the first lacked only room, and its own request if repair refused that."""
NEAREST, FASTEST_THAT_FITS, REFUSED = range(len(ROLES))
FACTS = (*Option._fields, "delay_s", "risk", "over_budget", "left_bandwidth_hz", "left_compute_hz")
"""Of each of these options. The delay is the true one. What was left of a resource is NaN unless
that was too little."""


@helper
def _left_if_short(used_hz: float, wanted_hz: float, total_hz: float) -> float:
    if fits(used_hz, wanted_hz, total_hz):
        return np.nan
    return max(total_hz - used_hz, 0.0)


@helper
def _left_for(constants: Constants, slot: PastSlot, option: Option) -> tuple[float, float]:
    """The bandwidth and the compute that the option's server had left. Each is NaN if it was
    enough."""
    if option.place == DEVICE:
        return np.nan, np.nan
    server = server_of(option.place)
    used_hz = slot.used_hz[server]
    bandwidth_hz = constants.server_bandwidth_hz[server]
    compute_hz = constants.server_compute_hz[server]
    return (
        _left_if_short(used_hz[BANDWIDTH], option.bandwidth_hz, bandwidth_hz),
        _left_if_short(used_hz[COMPUTE], option.compute_hz, compute_hz),
    )


@helper
def _shortfall(constants: Constants, slot: PastSlot, option: Option) -> float:
    """What the option lacks, as shares of its server's capacities. It is 0 if the option fits."""
    server = server_of(option.place)
    left_bandwidth_hz, left_compute_hz = _left_for(constants, slot, option)
    share = 0.0
    if not np.isnan(left_bandwidth_hz):
        share += (option.bandwidth_hz - left_bandwidth_hz) / constants.server_bandwidth_hz[server]
    if not np.isnan(left_compute_hz):
        share += (option.compute_hz - left_compute_hz) / constants.server_compute_hz[server]
    return share


@helper
def _nearest(
    constants: Constants, options: OptionArrays, slot: PastSlot, user: int, delays_s: Array
) -> tuple[int, bool]:
    """The option that came nearest to saving the task, and whether only room ruled it out.

    Of the options that are on time and within budget, it is the one that lacks the least room, and
    then the one with the lowest risk. If there is none, it is the one on time with the lowest risk.
    If none is on time, it is the fastest.
    """
    true_s, predicted_s = delays_s[0], delays_s[1]
    deadline_s = slot.tasks.deadline_s[user]
    nearest = true_s.size - 1
    least = (np.inf, np.inf, np.inf)
    for k in range(1, true_s.size):
        distance = (np.inf, np.inf, true_s[k])
        if is_on_time(true_s[k], deadline_s):
            risk = risk_of(constants, predicted_s[k], deadline_s, constants.risk_sensitivity[user])
            shortfall = _shortfall(constants, slot, option_at(options, k))
            if is_ruled_out_by_budget(constants, slot, user, risk):
                shortfall = np.inf
            distance = (shortfall, risk, true_s[k])
        if distance < least:
            nearest = k
            least = distance
    return nearest, 0 < least[0] < np.inf


@helper
def _fastest_that_fits(
    constants: Constants, options: OptionArrays, slot: PastSlot, true_s: Array
) -> int:
    """It is the rejection if no option fits."""
    fastest = 0
    least_s = np.inf
    for k in range(1, true_s.size):
        if true_s[k] < least_s and _shortfall(constants, slot, option_at(options, k)) == 0:
            fastest = k
            least_s = true_s[k]
    return fastest


@helper
def _fill_facts(
    constants: Constants, slot: PastSlot, user: int, option: Option, facts: Array
) -> None:
    """Write the option's `FACTS`, unless it is the rejection."""
    if option.place == REJECTED:
        return
    server = server_of(option.place)
    true_task = task_under(constants, slot, slot.truth, user, server)
    risk = task_risk(constants, task_under(constants, slot, slot.estimate, user, server), option)
    left_bandwidth_hz, left_compute_hz = _left_for(constants, slot, option)
    values = (
        float(option.place),
        float(option.variant),
        option.bandwidth_hz,
        option.compute_hz,
        task_delay(constants, true_task, option).total_s,
        risk,
        1.0 if is_ruled_out_by_budget(constants, slot, user, risk) else 0.0,
        left_bandwidth_hz,
        left_compute_hz,
    )
    for k in range(len(values)):
        facts[k] = values[k]


@lean_kernel
def fill_alternatives(
    constants: Constants,
    options: OptionArrays,
    worlds: WorldArrays,
    env: int,
    history: History,
    failed: Array,
    delays_s: Array,
    used_hz: Array,
    facts: Array,
) -> None:
    """Write the `FACTS` of each of the `ROLES`, for each slot and user in `failed`.

    `history.asked` must have no request of an idle user. It and `used_hz` are overwritten.
    """
    if constants.continuous:  # Repair finds the risks after it has scaled the requests down.
        for number in range(len(history.asked)):
            scale_down(history.asked[number, :, BANDWIDTH_HZ], constants.server_bandwidth_hz[0])
            scale_down(history.asked[number, :, COMPUTE_HZ], constants.server_compute_hz[0])
    for row in range(len(failed)):
        number, user = failed[row, 0], failed[row, 1]
        slot = past_slot(worlds, env, history, used_hz, number)
        fill_option_delays(constants, slot, slot.truth, user, delays_s[0])
        fill_option_delays(constants, slot, slot.estimate, user, delays_s[1])

        # With another option, a late task would not have taken its own grant.
        granted = request_of(slot.granted, user)
        at_its_server = slot.used_hz[server_of(granted.place)]
        at_its_server[BANDWIDTH] -= granted.bandwidth_hz
        at_its_server[COMPUTE] -= granted.compute_hz
        nearest, lacks_only_room = _nearest(constants, options, slot, user, delays_s)
        _fill_facts(constants, slot, user, option_at(options, nearest), facts[row, NEAREST])
        if lacks_only_room:
            fastest = option_at(options, _fastest_that_fits(constants, options, slot, delays_s[0]))
            _fill_facts(constants, slot, user, fastest, facts[row, FASTEST_THAT_FITS])
        at_its_server[BANDWIDTH] += granted.bandwidth_hz
        at_its_server[COMPUTE] += granted.compute_hz

        if granted.place == REJECTED:
            asked = request_of(history.asked[number], user)
            _fill_facts(constants, slot, user, asked, facts[row, REFUSED])
