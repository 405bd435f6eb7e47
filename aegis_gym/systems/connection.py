"""Open a user's system, call it, and make sure that it is closed."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gymnasium.error import ResetNeeded

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.support.user_code.errors import describe
from aegis_gym.support.user_code.modules import import_reference, split_reference
from aegis_gym.systems.protocol import Grants, System
from aegis_gym.systems.readings import Reader, Reading

SystemFactory = Callable[[Scenario], System]
SystemLike = SystemFactory | str
"""The text is `file.py:name` or `module:name`."""
_METHODS = ("reset", "measure", "serve", "close")


def factory_of(given: Any) -> SystemFactory:
    if isinstance(given, str):
        if not (reference := split_reference(given)):
            raise ValueError(f"a system is given as file.py:name or module:name, got {given!r:.80}")
        given, _file = import_reference(*reference)
    if not callable(given):
        raise ValueError(
            f"system must be a class or a function that takes the scenario, got {given!r:.60}. If "
            "you have made the system already, give system=lambda scenario: my_system"
        )
    return given


class Connection:
    """A user's system for one scenario. If the system raises or is interrupted, it is closed, and
    the next `reset` makes a new one. After an impossible value, it stays open."""

    def __init__(self, given: SystemLike, scenario: Scenario) -> None:
        self._factory: SystemFactory | None = factory_of(given)
        self._scenario = scenario
        self._system: System | None = None
        self.reader = Reader(scenario)
        self.fault: BaseException | None = None
        """The latest error of the system's. It tells them from those of an agent."""

    def __getstate__(self) -> dict[str, Any]:
        """A system is one physical thing, so a copy has none."""
        return vars(self) | {"_factory": None, "_system": None, "fault": None}

    @property
    def description(self) -> str:
        """What the system says of itself now."""
        return str(getattr(self._system, "description", None) or "")

    def _require_factory(self) -> SystemFactory:
        if self._factory is None:
            raise ValueError(
                "a real system cannot be copied, so this copy of its environment has none"
            )
        return self._factory

    def under(self, scenario: Scenario) -> "Connection":
        """The same system for another scenario. It is not open yet."""
        return Connection(self._require_factory(), scenario)

    def open(self) -> None:
        if self._system is not None:
            return
        with self._noting_faults():
            system = self._require_factory()(self._scenario)
            if missing := [name for name in _METHODS if not callable(getattr(system, name, None))]:
                if "close" not in missing:
                    system.close()
                raise ValueError(
                    f"a system needs the methods {', '.join(_METHODS)}, but {system!r:.60} lacks "
                    f"{', '.join(missing)}"
                )
        self._system = system

    def close(self) -> None:
        system = self._system
        self._system = None
        if system is not None:
            system.close()

    def close_or_warn(self) -> None:
        """An error here must not hide an earlier one, or cost the results."""
        try:
            self.close()
        except Exception as error:
            warnings.warn(f"the system's close() raised {describe(error)}", stacklevel=1)

    def reset(self, seed: int | None) -> None:
        self.open()
        self.reader.remarks = {}
        with self._noting_faults():
            self._call("reset", seed)

    def measure(self, slot: int) -> Reading:
        with self._noting_faults():
            return self.reader.measurement(self._call("measure"), slot)

    def serve(self, grants: Grants, slot: int) -> tuple[Array, Array | None]:
        """Each user's delay, and its energy if that was measured."""
        admitted = grants.admitted.copy()  # The system may write into its arrays.
        with self._noting_faults():
            return self.reader.served(self._call("serve", grants), admitted, slot)

    def _call(self, method: str, *arguments: Any) -> Any:
        if self._system is None:
            self._require_factory()
            raise ResetNeeded("the system was closed; call reset() to start it again")
        try:
            return getattr(self._system, method)(*arguments)
        except BaseException:
            self.close_or_warn()
            raise

    @contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.fault = error
            raise
