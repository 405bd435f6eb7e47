"""Why each task of an episode was not on time, by the simulator's own rules and the true world."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.options import (
    OptionArrays,
    fill_device_delays,
    fill_server_delays,
    server_options,
)
from aegis_gym.model.constants import DEVICE, REJECTED, Constants
from aegis_gym.model.equations import is_on_time
from aegis_gym.model.requests import request_of
from aegis_gym.model.rules import (
    BANDWIDTH,
    COMPUTE,
    has_room,
    over_budget,
    risk_of,
    server_of,
    task_delay,
)
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.conditions import Conditions, estimate_of, truth_of, world_task

CAUSES = ("out_of_reach", "late", "no_budget", "no_room", "passed_over")
ON_TIME, OUT_OF_REACH, LATE, NO_BUDGET, NO_ROOM, PASSED_OVER = range(1 + len(CAUSES))


class History(NamedTuple):
    """One episode, with a row for each slot. Budgets and backlogs are those that the slot met."""

    asked: Array
    granted: Array
    on_time: Array
    budget: Array
    backlog_cycles: Array


@helper
def _fill_option_delays(
    constants: Constants,
    world: WorldArrays,
    env: int,
    slot: int,
    user: int,
    conditions: Conditions,
    backlog_cycles: Array,
    delays_s: Array,
) -> None:
    for server in range(constants.n_servers):
        task = world_task(constants, world, env, slot, user, server, conditions, backlog_cycles)
        fill_server_delays(
            constants, task, delays_s[server_options(constants, server)], delays_s[:0]
        )
        if server == 0:
            fill_device_delays(constants, task, delays_s[1:], delays_s[:0])


@helper
def _cause(
    constants: Constants,
    options: OptionArrays,
    world: WorldArrays,
    env: int,
    slot: int,
    user: int,
    history: History,
    used_hz: Array,
    delays_s: Array,
) -> int:
    """Of a task that was not on time. `delays_s` is room for two rows of options."""
    true_s, predicted_s, backlogs = delays_s[0], delays_s[1], history.backlog_cycles[slot]
    deadline_s, sensitivity = world.deadline_s[env, slot, user], constants.risk_sensitivity[user]
    task = constants, world, env, slot, user
    _fill_option_delays(*task, truth_of(world, env, slot), backlogs, true_s)
    cause = OUT_OF_REACH
    for k in range(1, true_s.size):
        if not is_on_time(true_s[k], deadline_s):
            continue
        if request_of(history.granted[slot], user).place != REJECTED:
            return LATE
        if cause == OUT_OF_REACH:
            cause = NO_BUDGET
            _fill_option_delays(*task, estimate_of(world, env, slot), backlogs, predicted_s)
        amounts_hz = options.bandwidth_hz[k], options.compute_hz[k]
        fits = options.place[k] == DEVICE or has_room(
            constants, used_hz, options.server[k], *amounts_hz
        )
        if cause == NO_ROOM and not fits:
            continue
        if constants.enforce_budget:
            risk = risk_of(constants, predicted_s[k], deadline_s, sensitivity)
            if over_budget(risk, history.budget[slot, user], sensitivity):
                continue
        if fits:
            return PASSED_OVER
        cause = NO_ROOM
    return cause


@lean_kernel
def fill_causes(
    constants: Constants,
    options: OptionArrays,
    world: WorldArrays,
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
        for user in range(constants.n_users):
            if world.active[env, slot, user] and not history.on_time[slot, user]:
                task = world, env, slot, user
                causes[slot, user] = _cause(
                    constants, options, *task, history, used_hz[slot], delays_s
                )


@lean_kernel
def fill_predictions(
    constants: Constants, world: WorldArrays, env: int, history: History, predictions: Array
) -> None:
    """The predicted delay and the risk of what each task was granted, or else of what it asked."""
    for slot in range(len(predictions)):
        for user in range(constants.n_users):
            option = request_of(history.granted[slot], user)
            if option.place == REJECTED:
                option = request_of(history.asked[slot], user)
            predictions[slot, user, :] = np.nan
            if option.place != REJECTED and world.active[env, slot, user]:
                met = estimate_of(world, env, slot), history.backlog_cycles[slot]
                task = world_task(constants, world, env, slot, user, server_of(option.place), *met)
                delay_s = predictions[slot, user, 0] = task_delay(constants, task, option).total_s
                sensitivity = constants.risk_sensitivity[user]
                predictions[slot, user, 1] = risk_of(
                    constants, delay_s, task.deadline_s, sensitivity
                )
