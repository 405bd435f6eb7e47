"""Let kernels call a user's own rate, risk, refill or reward function.

A kernel calls such a part through its address, so the kernels' cache never holds a user's code. The
part is compiled if numba can compile it. Otherwise the address is that of a call back into Python.
"""

import contextlib
import ctypes
import math
import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import is_jitted, overload

from aegis_gym.scenario.sections import function_name
from aegis_gym.support.compiling import Array, helper
from aegis_gym.support.errors import describe
from aegis_gym.support.function_digest import function_digest, names_in
from aegis_gym.support.user_modules import is_users

_Call = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))
"""A part takes a list of numbers: room for its result, and then its arguments."""
_LARGEST = sys.float_info.max
_failure = threading.local()


class TaskResult(NamedTuple):
    """What `reward.function` is told of a task that arrived."""

    weight: float
    admitted: bool
    on_time: bool
    delay_s: float
    deadline_s: float
    risk: float
    accuracy: float
    energy_j: float


@dataclass(frozen=True)
class _Role:
    parameters: tuple[str, ...]
    arguments: Callable[[Any], tuple[Any, ...]]
    """The function's arguments, from the list of numbers."""
    expected: str
    low: float
    high: float
    trials: tuple[tuple[float, ...], ...]
    """Inputs on which the compiled function must agree with Python."""


_ROLES = {
    "channel.rate_function": _Role(
        parameters=("bandwidth_hz", "snr"),
        arguments=lambda given: (given[1], given[2]),
        expected="a rate of 0 or more",
        low=0.0,
        high=_LARGEST,
        trials=((1e6, 0.3), (1e7, 800.0)),
    ),
    "budget.risk_function": _Role(
        parameters=("delay_s", "deadline_s"),
        arguments=lambda given: (given[1], given[2]),
        expected="a risk from 0 to 1",
        low=0.0,
        high=1.0,
        trials=((0.2, 0.7), (0.45, 0.5), (0.9, 0.4)),
    ),
    "budget.refill_function": _Role(
        parameters=("budget", "max_budget", "gate", "smoothed_risk"),
        arguments=lambda given: (given[1], given[2], given[3] > 0, given[4]),
        expected="a refill of 0 or more",
        low=0.0,
        high=_LARGEST,
        trials=((0.1, 1.0, 1, 0.3), (0.8, 1.0, 0, 0.7)),
    ),
    "reward.function": _Role(
        parameters=("task",),
        arguments=lambda given: (
            TaskResult(
                given[1],
                given[2] > 0,
                given[3] > 0,
                given[4],
                given[5],
                given[6],
                given[7],
                given[8],
            ),
        ),
        expected="a finite number",
        low=-_LARGEST,
        high=_LARGEST,
        trials=(
            (1.5, 1, 1, 0.3, 0.5, 0.1, 0.9, 0.04),
            (2.0, 1, 0, 0.8, 0.6, 0.4, 1.0, 0.1),
            (1.0, 0, 0, 0.0, 0.4, 0.0, 0.0, 0.0),
        ),
    ),
}


class PartError(ValueError):
    """A user's part failed. A kernel can raise only a bare class, so the message waits here."""

    def __init__(self, *message: str) -> None:
        found = message[0] if message else getattr(_failure, "message", None)
        if found is None:  # The call back into Python was cut short.
            raise KeyboardInterrupt
        super().__init__(found)


def _call(address: int, arguments: tuple[float, ...]) -> float:
    """NaN if the part failed."""
    values = (ctypes.c_double * (1 + len(arguments)))(math.nan, *arguments)
    _Call(address)(values)
    return values[0]


@numba.extending.intrinsic
def _call_natively(_typing: Any, address: Any, arguments: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        number = ir.DoubleType()
        values = cgutils.alloca_once(builder, number, size=1 + len(arguments))
        numbers = [number(math.nan), *cgutils.unpack_tuple(builder, given[1])]
        for at, value in enumerate(numbers):
            builder.store(value, cgutils.gep(builder, values, at))
        kind = ir.FunctionType(ir.VoidType(), [number.as_pointer()])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), [values])
        return builder.load(values)

    return numba.float64(address, numba.types.UniTuple(numba.float64, len(arguments))), generate


@overload(_call, jit_options={"forceinline": True, "_nrt": False}, strict=False)
def _call_in_kernels(address: Any, arguments: Any) -> Any:
    return lambda address, arguments: _call_natively(address, arguments)


@helper
def call_part(address: int, arguments: tuple[float, ...]) -> float:
    result = _call(address, arguments)
    if math.isnan(result):
        raise PartError()
    return result


def _checked(field: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> float:
    """The function's result, or a `ValueError` with its name and the input."""
    role = _ROLES[field]
    try:
        result = function(*arguments)
    except Exception as error:
        fault = f"raised {describe(error)}"
    else:
        number = result.item() if getattr(result, "ndim", None) == 0 else result
        if isinstance(number, int | float) and role.low <= number <= role.high:
            return number
        fault = f"returned {result!r:.60} and not {role.expected},"
    given = ", ".join(f"{k}={one!r}" for k, one in zip(role.parameters, arguments, strict=True))
    raise ValueError(f"{field} ({function_name(function)}) {fault} for {given}")


def _callback(field: str, function: Callable[..., Any]) -> Any:
    read = _ROLES[field].arguments

    def call(values: Any) -> None:
        try:
            values[0] = _checked(field, function, read(values))
        except ValueError as error:
            _failure.message = str(error)
        except SystemExit:
            _failure.message = f"{field} ({function_name(function)}) called exit()"
        except KeyboardInterrupt:
            vars(_failure).pop("message", None)

    return _Call(call)


def _jitted(value: Any, callers: tuple[Any, ...] = ()) -> Any:
    """A compiled copy of a plain function, in which the user's helpers are compiled too."""
    is_helper = isinstance(value, FunctionType) and (not callers or is_users(value.__module__))
    if not is_helper or value in callers:
        return value
    callers = (*callers, value)
    used = value.__globals__.keys() & names_in(value.__code__)
    namespace = value.__globals__ | {k: _jitted(value.__globals__[k], callers) for k in used}
    cells = tuple(CellType(_jitted(one.cell_contents, callers)) for one in value.__closure__ or ())
    copy = FunctionType(value.__code__, namespace, value.__name__, value.__defaults__, cells)
    return numba.njit(boundscheck=True)(copy)


def _compile(role: _Role, function: Any, callback: Any) -> Any:
    """Where the compiled function fails, Python runs it again and says why."""
    read, low, high = numba.njit(role.arguments), role.low, role.high

    def call(values: Any) -> None:
        try:
            result = 1.0 * function(*read(values))
        except Exception:
            result = math.nan
        if low <= result <= high:
            values[0] = result
        else:
            callback(values)

    return numba.cfunc(numba.void(numba.types.CPointer(numba.float64)))(call)


def _address(call: Any) -> int:
    return getattr(call, "address", None) or ctypes.cast(call, ctypes.c_void_p).value or 0


def trial_results(field: str, function: Callable[..., Any]) -> Array:
    """What a part gives for a few fixed inputs; nothing if this field's function is no part."""
    if field not in _ROLES:
        return np.empty(0)
    callback = _callback(field, function)
    results = [_call(_address(callback), trial) for trial in _ROLES[field].trials]
    vars(_failure).clear()
    return np.array(results)


def _compiled_or_none(field: str, function: Any, callback: Any) -> Any:
    role = _ROLES[field]
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        if is_jitted(jitted := _jitted(function)):
            compiled = _compile(role, jitted, callback)
            ours, pythons = (
                [_call(_address(call), trial) for trial in role.trials]
                for call in (compiled, callback)
            )
            vars(_failure).clear()
            if np.allclose(ours, pythons, rtol=1e-9, atol=0, equal_nan=True):
                return compiled
    return None


class SlowPartWarning(UserWarning):
    """A user's part runs as Python."""


_compiled: dict[tuple[str, str], tuple[Any, Any]] = {}
"""By field and digest, the compiled part and its callback. They must outlive every kernel."""
_callbacks: dict[tuple[str, int], Any] = {}
_noted: set[tuple[str, str]] = set()
_lock = threading.RLock()


def address_of(field: str, function: Callable[..., Any] | None) -> int:
    """0 if the scenario has no function in this field. Compiled code keeps the constants that the
    function uses, so a function whose constants have changed is compiled again."""
    if function is None:
        return 0
    with _lock:
        if (field, id(function)) in _callbacks:
            return _address(_callbacks[field, id(function)])
        key = field, function_digest(function)
        if key not in _compiled:
            callback = _callback(field, function)
            _compiled[key] = _compiled_or_none(field, function, callback), callback
        compiled, _callback_of_compiled = _compiled[key]
        if compiled is not None:
            return compiled.address
        _callbacks[field, id(function)] = callback = _callback(field, function)
        if key not in _noted and not numba.config.DISABLE_JIT:
            _noted.add(key)
            warnings.warn(
                f"{field} ({function_name(function)}) cannot be compiled, so it runs as Python, "
                "which is slower. Plain functions with arithmetic and the math module compile",
                SlowPartWarning,
                stacklevel=2,
            )
        return _address(callback)
