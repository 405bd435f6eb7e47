"""One task, and one way to run it."""

from typing import NamedTuple

from aegis_gym.model.constants import FIRST_SERVER, REJECTED
from aegis_gym.support.compiling import helper


class Task(NamedTuple):
    """One user's task, with the link and the queue that it meets, or is expected to meet, at one
    server."""

    user: int
    weight: float
    data_bits: float
    cycles: float
    deadline_s: float
    device_hz: float
    received_w: float
    queue_s: float


class TaskTerms(NamedTuple):
    """The fields of a `Task` that its reward depends on."""

    user: int
    weight: float
    deadline_s: float


class Option(NamedTuple):
    """One way to run a task."""

    place: int
    variant: int
    bandwidth_hz: float
    compute_hz: float
    """What it takes of its server. Both are 0 for a rejection and on the device."""


REJECTION = Option(REJECTED, 0, 0.0, 0.0)


@helper
def server_of(place: int) -> int:
    """0 for a place that is no server."""
    return max(place - FIRST_SERVER, 0)


@helper
def meeting(task: Task, received_w: float, queue_s: float) -> Task:
    """The same task, with another link and another queue."""
    return Task(
        task.user,
        task.weight,
        task.data_bits,
        task.cycles,
        task.deadline_s,
        task.device_hz,
        received_w,
        queue_s,
    )
