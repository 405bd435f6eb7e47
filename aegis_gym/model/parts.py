"""Let kernels call a user's own rate, risk, refill or reward function.

A kernel calls such a part through its address, so the kernels' cache never holds a user's code. If
the function is plain arithmetic, the address is that of compiled code. In every other case, and
for every input on which that code is not certain, Python runs the function itself.
"""

import ctypes
import math
import sys
import threading
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np

from aegis_gym.model.task_result import N_GIVEN, task_result
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import function_name
from aegis_gym.support.compiling import call_at, helper
from aegis_gym.support.compiling.fallbacks import Code
from aegis_gym.support.user_code.errors import describe
from aegis_gym.support.user_code.tracing import Arithmetic, trace

_LARGEST = sys.float_info.max
_MOST_CONSTANTS = 256
_failure = threading.local()


@dataclass(frozen=True)
class _Role:
    parameters: tuple[str, ...]
    expected: str
    low: float
    high: float
    arguments_of: Callable[[Any, set[str]], tuple[Any, ...]] = lambda given, _: (given[0], given[1])
    """The function's arguments, from the numbers that a kernel gives and `Part.labels_read`."""


_ROLES = {
    "channel.rate_function": _Role(("bandwidth_hz", "snr"), "a rate of 0 or more", 0.0, _LARGEST),
    "budget.risk_function": _Role(("delay_s", "deadline_s"), "a risk from 0 to 1", 0.0, 1.0),
    "budget.refill_function": _Role(
        ("budget", "max_budget", "gate", "smoothed_risk"),
        "a refill of 0 or more",
        0.0,
        _LARGEST,
        lambda given, _: (given[0], given[1], given[2] > 0, given[3]),
    ),
    "reward.function": _Role(
        ("task",),
        "a finite number",
        -_LARGEST,
        _LARGEST,
        lambda given, labels_read: (task_result(given, labels_read),),
    ),
}


class SlowPartWarning(UserWarning):
    """A user's part runs as Python."""


class PartError(ValueError):
    """A user's part failed. A kernel can raise only a bare class, so the message waits here."""

    def __init__(self, *message: str) -> None:
        found = message[0] if message else getattr(_failure, "message", None)
        if found is None:  # The call back into Python was cut short.
            raise KeyboardInterrupt
        super().__init__(found)


def _arithmetic_of(
    field: str, function: Callable[..., Any], labels_read: set[str]
) -> Arithmetic | None:
    found = trace(function, N_GIVEN, lambda given: _ROLES[field].arguments_of(given, labels_read))
    return found if found and len(found.constants) <= _MOST_CONSTANTS else None


def is_plain(field: str, function: Callable[..., Any]) -> bool:
    """Whether the function is plain arithmetic, and so has no state and draws no random number."""
    return field in _ROLES and _arithmetic_of(field, function, set()) is not None


@Code
def _in_python(constants: Any, given: Any, result: Any) -> None:
    part = _by_constants[ctypes.addressof(constants.contents)]
    try:
        result[0] = part.checked_result(given)
    except ValueError as error:
        _failure.message = str(error)
    except SystemExit:
        _failure.message = f"{part.name} called exit()"
    except KeyboardInterrupt:
        vars(_failure).pop("message", None)


@cache
def _compiled(lines: tuple[str, ...], low: float, high: float) -> Any:
    """The constants are not in the code, so a new value of one needs no compiling."""
    namespace: dict[str, Any] = {"math": math, "np": np}
    exec("\n ".join(["def arithmetic(constants, given):", *lines]), namespace)
    arithmetic = numba.njit(error_model="numpy", no_cpython_wrapper=True)(namespace["arithmetic"])

    def call(constants: Any, given: Any, result: Any) -> None:
        value = arithmetic(constants, given)
        if low <= value <= high:
            result[0] = value
        else:
            _in_python(constants, given, result)

    return numba.cfunc(numba.void(*[numba.types.CPointer(numba.float64)] * 3))(call)


class _Block(ctypes.Structure):
    """What a part's address points to."""

    _fields_ = (("code", ctypes.c_void_p), ("constants", ctypes.c_double * _MOST_CONSTANTS))


class Part:
    """One function in one field. All that use the function share this, and so its version."""

    def __init__(self, field: str, function: Callable[..., Any]) -> None:
        self._field = field
        self._function = function
        self._role = _ROLES[field]
        self.name = f"{field} ({function_name(function)})"
        self.labels_read: set[str] = set()
        """Which labels of a `TaskResult` the function has read so far."""
        self.block = _Block()
        _by_constants[ctypes.addressof(self.block.constants)] = self
        self._translate()

    def _translate(self) -> None:
        arithmetic = _arithmetic_of(self._field, self._function, self.labels_read)
        if arithmetic and not numba.config.DISABLE_JIT:
            self.block.code = _compiled(arithmetic.lines, self._role.low, self._role.high).address
            self.block.constants[: len(arithmetic.constants)] = arithmetic.constants
        else:
            self.block.code = ctypes.cast(_in_python, ctypes.c_void_p).value
        self._readings = arithmetic.readings if arithmetic else []
        if not arithmetic and self.name not in _noted:
            _noted.add(self.name)
            warnings.warn(
                f"{self.name} cannot be compiled, so it runs as Python, which is slower. Plain "
                "functions with arithmetic on floats and the math module compile",
                SlowPartWarning,
                stacklevel=2,
            )

    def refresh(self) -> None:
        """Follow any change of a value that the function reads."""
        with _lock:
            for reading in self._readings:
                if not reading.still_holds():
                    self._translate()
                    return

    def checked_result(self, given: Any) -> float:
        """What Python gives, or a `ValueError` with the function's name and its input."""
        role = self._role
        arguments = role.arguments_of(given, self.labels_read)
        try:
            result = self._function(*arguments)
        except Exception as error:
            fault = f"raised {describe(error)}"
        else:
            number = result.item() if getattr(result, "ndim", None) == 0 else result
            if isinstance(number, int | float) and role.low <= number <= role.high:
                return number
            fault = f"returned {result!r:.60} and not {role.expected},"
        pairs = zip(role.parameters, arguments, strict=True)
        raise ValueError(f"{self.name} {fault} for {', '.join(f'{k}={v!r}' for k, v in pairs)}")


_by_function: "weakref.WeakValueDictionary[tuple[str, int], Part]" = weakref.WeakValueDictionary()
_by_constants: "weakref.WeakValueDictionary[int, Part]" = weakref.WeakValueDictionary()
_noted: set[str] = set()
_lock = threading.RLock()


class PartAddress(int):
    """It keeps the part alive for as long as a kernel may call it."""

    part: Part


def addresses_of(scenario: Scenario) -> dict[str, PartAddress]:
    """By field, where kernels find each of the scenario's parts."""
    found = {}
    with _lock:
        for field, function in scenario.functions.items():
            if field in _ROLES:
                part = _by_function.get((field, id(function))) or Part(field, function)
                _by_function[field, id(function)] = part
                part.refresh()
                found[field] = PartAddress(ctypes.addressof(part.block))
                found[field].part = part
    return found


@helper
def call_part(address: int, arguments: tuple[float, ...]) -> float:
    result = call_at(address, arguments)
    if math.isnan(result):
        raise PartError()
    return result
