"""Why each task of an episode was not on time, by the simulator's own rules and the true world."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.options import (
    OptionArrays,
    fill_device_delays,
    fill_server_delays,
    server_options,
)
from aegis_gym.model.capacity import BANDWIDTH, COMPUTE, has_room
from aegis_gym.model.constants import DEVICE, REJECTED, Constants
from aegis_gym.model.equations import is_on_time
from aegis_gym.model.requests import request_of
from aegis_gym.model.rules import over_budget, risk_of
from aegis_gym.model.tasks import Task, server_of
from aegis_gym.model.work import task_delay
from aegis_gym.simulation.slot import Conditions, Tasks, task_at
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.slots import measure, truth_of

CAUSES = ("out_of_reach", "late", "no_budget", "no_room", "passed_over")
ON_TIME, OUT_OF_REACH, LATE, NO_BUDGET, NO_ROOM, PASSED_OVER = range(1 + len(CAUSES))


class History(NamedTuple):
    """One episode, with a row for each slot. Budgets and backlogs are those that the slot met."""

    asked: Array
    granted: Array
    on_time: Array
    budget: Array
    backlog_cycles: Array


class PastSlot(NamedTuple):
    """One slot of a `History`, with its world and with what each server granted."""

    tasks: Tasks
    estimate: Conditions
    truth: Conditions
    backlog_cycles: Array
    budget: Array
    granted: Array
    used_hz: Array


@helper
def past_slot(
    worlds: WorldArrays, env: int, history: History, used_hz: Array, slot: int
) -> PastSlot:
    tasks, estimate = measure(worlds, env, slot)
    return PastSlot(
        tasks,
        estimate,
        truth_of(worlds, env, slot),
        history.backlog_cycles[slot],
        history.budget[slot],
        history.granted[slot],
        used_hz[slot],
    )


@helper
def task_under(
    constants: Constants, slot: PastSlot, conditions: Conditions, user: int, server: int
) -> Task:
    return task_at(constants, slot.tasks, conditions, slot.backlog_cycles, user, server)


@helper
def is_ruled_out_by_budget(constants: Constants, slot: PastSlot, user: int, risk: float) -> bool:
    sensitivity = constants.risk_sensitivity[user]
    return constants.enforce_budget and over_budget(risk, slot.budget[user], sensitivity)


@helper
def fill_option_delays(
    constants: Constants, slot: PastSlot, conditions: Conditions, user: int, delays_s: Array
) -> None:
    no_energies = delays_s[:0]
    for server in range(constants.n_servers):
        task = task_under(constants, slot, conditions, user, server)
        fill_server_delays(
            constants, task, delays_s[server_options(constants, server)], no_energies
        )
        if server == 0:
            fill_device_delays(constants, task, delays_s[1:], no_energies)


@helper
def _cause(
    constants: Constants, options: OptionArrays, slot: PastSlot, user: int, delays_s: Array
) -> int:
    """Of a task that was not on time. `delays_s` is room for two rows of options."""
    true_s, predicted_s = delays_s[0], delays_s[1]
    deadline_s = slot.tasks.deadline_s[user]
    sensitivity = constants.risk_sensitivity[user]
    fill_option_delays(constants, slot, slot.truth, user, true_s)
    cause = OUT_OF_REACH
    for k in range(1, true_s.size):
        if not is_on_time(true_s[k], deadline_s):
            continue
        if request_of(slot.granted, user).place != REJECTED:
            return LATE
        if cause == OUT_OF_REACH:
            cause = NO_BUDGET
            fill_option_delays(constants, slot, slot.estimate, user, predicted_s)
        fits = options.place[k] == DEVICE or has_room(
            constants,
            slot.used_hz,
            options.server[k],
            options.bandwidth_hz[k],
            options.compute_hz[k],
        )
        if cause == NO_ROOM and not fits:
            continue
        if constants.enforce_budget:
            risk = risk_of(constants, predicted_s[k], deadline_s, sensitivity)
            if is_ruled_out_by_budget(constants, slot, user, risk):
                continue
        if fits:
            return PASSED_OVER
        cause = NO_ROOM
    return cause


@lean_kernel
def fill_causes(
    constants: Constants,
    options: OptionArrays,
    worlds: WorldArrays,
    env: int,
    history: History,
    delays_s: Array,
    used_hz: Array,
    causes: Array,
) -> None:
    """Write what each server granted in each slot, and each task's cause. Both start as 0."""
    for slot in range(len(causes)):
        for user in range(constants.n_users):
            option = request_of(history.granted[slot], user)
            used_hz[slot, server_of(option.place), BANDWIDTH] += option.bandwidth_hz
            used_hz[slot, server_of(option.place), COMPUTE] += option.compute_hz
        as_it_was = past_slot(worlds, env, history, used_hz, slot)
        for user in range(constants.n_users):
            if as_it_was.tasks.active[user] and not history.on_time[slot, user]:
                causes[slot, user] = _cause(constants, options, as_it_was, user, delays_s)


@lean_kernel
def fill_predictions(
    constants: Constants, worlds: WorldArrays, env: int, history: History, predictions: Array
) -> None:
    """The predicted delay and the risk of what each task was granted, or else of what it asked."""
    for slot in range(len(predictions)):
        tasks, estimate = measure(worlds, env, slot)
        backlog = history.backlog_cycles[slot]
        for user in range(constants.n_users):
            option = request_of(history.granted[slot], user)
            if option.place == REJECTED:
                option = request_of(history.asked[slot], user)
            predictions[slot, user, :] = np.nan
            if option.place == REJECTED or not tasks.active[user]:
                continue
            task = task_at(constants, tasks, estimate, backlog, user, server_of(option.place))
            delay_s = task_delay(constants, task, option).total_s
            sensitivity = constants.risk_sensitivity[user]
            predictions[slot, user, 0] = delay_s
            predictions[slot, user, 1] = risk_of(constants, delay_s, task.deadline_s, sensitivity)
