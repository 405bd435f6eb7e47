"""What an agent sees of the next task: a mark for each option that it is shown, and then facts.

With offloading, the options shown are those of the device, all of the first server, and for each
variant a small and a large one at each other server. Facts on the device and on each server that
is shown then come before those on the task and the slot.
"""

from aegis_gym.encoding.marks import (
    CLOSED,
    NOBODY,
    SHOWN_SERVERS,
    mark,
    mark_device,
    mark_server,
    write_facts,
)
from aegis_gym.encoding.observations import observed_task, risk_limit
from aegis_gym.encoding.options import OptionArrays
from aegis_gym.forms.tasks import facts
from aegis_gym.forms.tasks.queue import Queue, answer, has_places, line_up, next_user
from aegis_gym.model.capacity import has_room
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, Constants
from aegis_gym.model.requests import request_of
from aegis_gym.model.rules import task_risk
from aegis_gym.model.tasks import Option
from aegis_gym.support.compiling import Array, any_int, helper, lean_kernel

PAIRS_AT_OTHER_SERVERS = 2


@helper
def _mark_other_server(
    constants: Constants, seen: Array, user: int, server: int, used_hz: Array, marks: Array
) -> None:
    """For each variant, the levels that are a third of the way up, and the highest ones."""
    bandwidths_hz, computes_hz = constants.bandwidth_levels_hz, constants.compute_levels_hz
    task = observed_task(constants, seen, user, server)
    limit = risk_limit(constants, seen, user)
    for k in range(marks.size):
        variant, is_large = divmod(k, PAIRS_AT_OTHER_SERVERS)
        bandwidth_hz = bandwidths_hz[-1 if is_large else (bandwidths_hz.size - 1) // 3]
        compute_hz = computes_hz[-1 if is_large else (computes_hz.size - 1) // 3]
        if has_room(constants, used_hz, server, bandwidth_hz, compute_hz):
            option = Option(FIRST_SERVER + server, variant, bandwidth_hz, compute_hz)
            risk = task_risk(constants, task, option)
            marks[k] = mark(risk, risk <= limit)


@helper
def _describe_places(
    constants: Constants, seen: Array, queue: Queue, env: int, user: int, view: Array
) -> None:
    """All that offloading adds."""
    n_variants = constants.accuracy.size
    first_fact = view.size - facts.N_FACTS - facts.N_OFFLOADING_FACTS
    mark_device(constants, seen, user, queue.risks[env], view)
    write_facts(facts.device_facts(constants, seen, user), view, first_fact, facts.LIMIT)
    size = n_variants * PAIRS_AT_OTHER_SERVERS
    for rank in range(min(SHOWN_SERVERS, constants.n_servers)):
        server = queue.servers[env, user, rank]
        if rank > 0:
            marks = view[n_variants + queue.risks.shape[1] + (rank - 1) * size :][:size]
            _mark_other_server(constants, seen, user, server, queue.used_hz[env], marks)
        at = first_fact + facts.N_DEVICE_FACTS + rank * facts.N_SERVER_FACTS
        of_server = facts.server_facts(constants, seen, queue, env, user, server)
        write_facts(of_server, view, at, facts.LIMIT)


@helper
def describe(constants: Constants, seen: Array, queue: Queue, env: int, view: Array) -> None:
    """Write the observation of the next task. With no task, every option is closed."""
    user = next_user(queue, env)
    server = any_int(0)
    first_fact = view.size - facts.N_FACTS
    n_marks = first_fact - facts.N_OFFLOADING_FACTS * has_places(queue)
    for k in range(view.size):
        view[k] = CLOSED if k < n_marks else 0.0
    if user != NOBODY:
        server = queue.servers[env, user, 0]
        marks = view[constants.accuracy.size * has_places(queue) :]
        used_hz = queue.used_hz[env, server]
        mark_server(constants, seen, user, server, used_hz, queue.risks[env], marks)
        write_facts(facts.task_facts(constants, seen, user), view, first_fact, facts.LIMIT)
        if has_places(queue):
            _describe_places(constants, seen, queue, env, user, view)
    of_slot = facts.slot_facts(constants, seen, queue, env, server)
    write_facts(of_slot, view, first_fact + facts.N_TASK_FACTS, facts.LIMIT)


@lean_kernel
def mark_all_options(constants: Constants, seen: Array, queue: Queue, marks: Array) -> None:
    """For the next task of each queue, mark every option at every place that it is shown, over
    (environments, places, variants x levels) that are all `CLOSED`."""
    for env in range(len(seen)):
        user = next_user(queue, env)
        risks = queue.risks[env]
        if user == NOBODY:
            continue
        mark_device(constants, seen[env], user, risks, marks[env, DEVICE])
        for rank in range(min(SHOWN_SERVERS, constants.n_servers)):
            server = queue.servers[env, user, rank]
            own = marks[env, FIRST_SERVER + rank]
            mark_server(constants, seen[env], user, server, queue.used_hz[env, server], risks, own)


@lean_kernel
def open_queues(
    constants: Constants, safest: OptionArrays, seen: Array, queue: Queue, views: Array
) -> None:
    """Line up a batch of slots, and describe the first task of each."""
    for env in range(len(seen)):
        line_up(constants, safest, seen[env], queue, env)
        describe(constants, seen[env], queue, env, views[env])


@lean_kernel
def answer_queues(
    constants: Constants, seen: Array, queue: Queue, requests: Array, views: Array
) -> None:
    """Answer the next task of each queue that has one, and describe the task after it."""
    for env in range(len(seen)):
        if queue.waiting[env]:
            answer(constants, seen[env], queue, env, request_of(requests[env], any_int(0)))
            describe(constants, seen[env], queue, env, views[env])
