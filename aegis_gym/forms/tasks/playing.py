"""A step of the task forms. It decides one task, and plays the slot once no task of it waits."""

from typing import NamedTuple

import numpy as np

from aegis_gym.encoding.marks import NOBODY
from aegis_gym.encoding.options import OptionArrays
from aegis_gym.episodes.outcome import Outcome
from aegis_gym.episodes.playing import begin_slot, finish_slot
from aegis_gym.forms.tasks.describing import describe
from aegis_gym.forms.tasks.queue import Queue, answer, line_up, next_user
from aegis_gym.model import equations
from aegis_gym.model.constants import REJECTED, Constants
from aegis_gym.model.requests import request_of
from aegis_gym.model.rules import ServiceQuality, rejection_reward, reward_of, task_risk
from aegis_gym.model.tasks import Option, server_of
from aegis_gym.model.work import task_delay, task_energy_j
from aegis_gym.simulation.ledger import Ledger
from aegis_gym.simulation.scratch import Scratch
from aegis_gym.simulation.slot import task_at, terms_of
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.slots import measure, truth_of

NOT_BEGUN = -1
"""In place of the number of tasks that wait, before an episode's first slot is lined up."""


class Progress(NamedTuple):
    """What the form keeps between steps, beside its queue. The first axis is the environment."""

    seen: Array
    """The present slot's observation."""
    skipped: Array
    """The tasks that were rejected unasked since the last step."""
    reward_given: Array
    """The sum of the steps' rewards. It is kept only under a user's own reward, or on a system."""


class TaskOutcome(NamedTuple):
    """The whole numbers share one block of memory, and so do the floats from `reward` on."""

    observation: Array
    backlog_cycles: Array
    slot: Array
    user: Array
    on_time: Array
    """0 or 1, since Gymnasium would batch NumPy's booleans as objects."""
    repairs: Array
    skipped: Array
    place: Array
    variant: Array
    reward: Array
    bandwidth_hz: Array
    compute_hz: Array
    cost: Array
    delay_s: Array
    upload_s: Array
    queue_s: Array
    compute_s: Array
    energy_j: Array


def blank_task_outcome(num_envs: int, observation_size: int, n_servers: int) -> TaskOutcome:
    first_whole = TaskOutcome._fields.index("slot")
    first_float = TaskOutcome._fields.index("reward")
    return TaskOutcome(
        np.empty((num_envs, observation_size), np.float32),
        np.empty((num_envs, n_servers)),
        *np.empty((first_float - first_whole, num_envs), np.int64),
        *np.empty((len(TaskOutcome._fields) - first_float, num_envs)),
    )


@lean_kernel
def play_tasks(
    constants: Constants,
    safest: OptionArrays,
    worlds: WorldArrays,
    ledgers: Ledger,
    queue: Queue,
    progress: Progress,
    slots: Outcome,
    keeps_each_slot: bool,
    is_simulated: bool,
    scratch: Scratch,
    history: Array,
    playing: Array,
    requests: Array,
    out: TaskOutcome,
) -> None:
    """Decide the next task where `playing`, and describe the one after it everywhere.

    The slots that end go into `slots`, which has a row for each environment, or for each slot if
    `keeps_each_slot`. Their observations go into `history`, if it has room. Unless
    `is_simulated`, no task is judged and no slot ends here, since a real system must serve it.
    """
    n_slots = ledgers.slot_tir.shape[1]
    for env in range(playing.size):
        seen = progress.seen[env]
        plays = playing[env] and ledgers.slot[env] < n_slots
        _clear(out, env)
        if plays:
            out.slot[env] = ledgers.slot[env]
            out.user[env] = next_user(queue, env)
            if out.user[env] != NOBODY:
                request = request_of(requests[env], any_int(0))
                option, out.repairs[env] = answer(constants, seen, queue, env, request)
                _describe_grant(constants, worlds, ledgers, env, option, out)
                if is_simulated:
                    _judge(constants, worlds, ledgers, env, option, out)

        # Pass slots with nothing left to decide. Only a step may end the episode.
        stop = n_slots if playing[env] else n_slots - 1
        if not is_simulated:
            stop = 0
        begun = queue.waiting[env] != NOT_BEGUN
        while not begun or (queue.waiting[env] == 0 and ledgers.slot[env] < stop):
            if begun:
                granted = queue.granted[env]
                row = ledgers.slot[env] if keeps_each_slot else env
                finish_slot(constants, worlds, ledgers, env, granted, scratch, slots, row)
            begin_slot(constants, worlds, ledgers, env, scratch, seen)
            if ledgers.slot[env] < history.shape[1]:
                for k in range(seen.size):
                    history[env, ledgers.slot[env], k] = seen[k]
            unasked = line_up(constants, safest, seen, queue, env)
            progress.skipped[env] += unasked if ledgers.slot[env] < n_slots else 0
            begun = True

        if plays:
            _account_for_unasked(constants, ledgers, progress, env, out)
        for server in range(constants.n_servers):
            out.backlog_cycles[env, server] = ledgers.backlog_cycles[env, server]
        describe(constants, seen, queue, env, out.observation[env])


@helper
def _clear(out: TaskOutcome, env: int) -> None:
    out.slot[env] = out.user[env] = out.on_time[env] = out.repairs[env] = 0
    out.skipped[env] = out.place[env] = out.variant[env] = 0
    out.reward[env] = out.bandwidth_hz[env] = out.compute_hz[env] = out.cost[env] = 0.0
    out.delay_s[env] = out.upload_s[env] = out.queue_s[env] = out.compute_s[env] = 0.0
    out.energy_j[env] = 0.0


@helper
def _describe_grant(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    option: Option,
    out: TaskOutcome,
) -> None:
    """Write what the task of `out.user` gets, and its predicted risk."""
    if option.place == REJECTED:
        return
    tasks, estimate = measure(worlds, env, ledgers.slot[env])
    backlog = ledgers.backlog_cycles[env]
    task = task_at(constants, tasks, estimate, backlog, out.user[env], server_of(option.place))
    out.place[env], out.variant[env], out.bandwidth_hz[env], out.compute_hz[env] = option
    out.cost[env] = task_risk(constants, task, option)


@helper
def _judge(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    option: Option,
    out: TaskOutcome,
) -> None:
    """Write how the task of `out.user` will fare with `option`, when its slot is played."""
    slot = ledgers.slot[env]
    user = out.user[env]
    tasks, _estimate = measure(worlds, env, slot)
    if option.place == REJECTED:
        out.reward[env] = rejection_reward(constants, terms_of(tasks, user))
        return
    backlog = ledgers.backlog_cycles[env]
    server = server_of(option.place)
    risk = out.cost[env]
    task = task_at(constants, tasks, truth_of(worlds, env, slot), backlog, user, server)
    delay = task_delay(constants, task, option)
    energy_j = task_energy_j(constants, task, option, delay)
    accuracy = constants.accuracy[option.variant]
    quality = ServiceQuality(delay.total_s, risk, accuracy, energy_j, option.place, option.variant)
    out.upload_s[env], out.queue_s[env], out.compute_s[env], out.delay_s[env] = delay
    out.energy_j[env] = energy_j
    out.on_time[env] = equations.is_on_time(delay.total_s, task.deadline_s)
    out.reward[env] = reward_of(constants, task, quality)


@helper
def _account_for_unasked(
    constants: Constants, ledgers: Ledger, progress: Progress, env: int, out: TaskOutcome
) -> None:
    """A step reports the tasks that were rejected unasked. Under a user's own reward they may earn
    something, which goes to the step that ends their slot."""
    out.skipped[env] = progress.skipped[env]
    progress.skipped[env] = 0
    if constants.own_reward:
        if ledgers.slot[env] > out.slot[env]:
            out.reward[env] = ledgers.tally[env]["reward"] - progress.reward_given[env]
        progress.reward_given[env] += out.reward[env]
