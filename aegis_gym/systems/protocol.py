"""What a user writes to run on a real system, and the values that pass to and from it."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from aegis_gym.support.compiling import Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a system knows before a slot. In each field, one number can stand for all entries.

    Args:
        active: For each user, whether it has a task.
        deadline_s: For each user, its task's deadline. It is read only where there is a task.
        gain: The newest channel gains that are known, as power ratios and not in dB. The shape is
            (users, servers), or (users,) with one server. 0 says that there is no link.
        load_cycles: For each server, the newest known work of others that a task waits for.
        data_bits: For each user, what its task uploads under the first model. If not given, it is
            the middle of the scenario's range.
        cycles: For each user, its task's work under the first model. If not given, it is the middle
            of the scenario's range.
        backlog_cycles: For each server, the work that earlier slots have left. If not given, the
            model's equation gives it.
    """

    active: ArrayLike
    deadline_s: ArrayLike
    gain: ArrayLike
    load_cycles: ArrayLike
    data_bits: ArrayLike | None = None
    cycles: ArrayLike | None = None
    backlog_cycles: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Grants:
    """A slot's allocation after repair. Each array has an entry for each user, which is 0 unless
    the user's task is admitted.

    Args:
        admitted: Whether the system must run the user's task.
        place: 1 is the user's own device, 2 is the first server, 3 is the second, and so on.
        variant: The number of the model, from 0.
        bandwidth_hz: The bandwidth of its upload.
        compute_hz: Its compute at the server.
        compute_share: The same as a share of that server, from 0 to 1.
    """

    admitted: Array
    place: Array
    variant: Array
    bandwidth_hz: Array
    compute_hz: Array
    compute_share: Array


@dataclass(frozen=True, eq=False)
class Served:
    """How a slot's tasks fared. A user's entries are read only if its task was admitted.

    Args:
        delay_s: For each user, the time from the start of the slot to its answer. It is `inf` for
            a task that never came back.
        energy_j: For each user, the energy that it spent. If not given, it is the model's.
    """

    delay_s: ArrayLike
    energy_j: ArrayLike | None = None


@runtime_checkable
class System(Protocol):
    """A real system. Your class needs these four methods, and need not inherit from this one.

    If it has an attribute `description`, it is read after each episode, and the report shows each
    of its lines once. Say there what is emulated.

    Args:
        *args: Your class or function gets the scenario.
        **kwargs: It gets nothing else.
    """

    def reset(self, seed: int | None) -> None:
        """An episode begins. The seed is None if the environment was reset without one."""

    def measure(self) -> Measurement:
        """It is called before each slot, and once after the last one."""

    def serve(self, grants: Grants) -> Served:
        """Run the admitted tasks, and wait for them. It is called also if there are none."""

    def close(self) -> None:
        """Free what the system holds. It is called once, also after an exception."""
