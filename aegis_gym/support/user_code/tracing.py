"""Write a user's function out as plain floating-point arithmetic, if that is all that it does.

Python itself runs the function, on stand-ins for its arguments that write down each operation. At
a comparison, we follow both answers. So booleans, whole numbers, helpers and loops keep Python's
meaning, and only operations on floats are left to compile. The function runs as a copy, which can
read numbers and call the functions of `_OPERATIONS`, and can reach nothing else.
"""

import builtins
import dis
import inspect
import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

_NAMES = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tanh", "fabs")
_OPERATIONS = {
    **{getattr(math, name): f"math.{name}" for name in (*_NAMES, "atan", "erf", "erfc", "pow")},
    **{
        getattr(np, name): f"np.{name}"
        for name in (*_NAMES, "arctan", "abs", "square", "power", "minimum", "maximum")
    },
}
_AS_THEY_ARE = (min, max, abs, bool, range, ValueError)
"""Python's own code for these works on the stand-ins."""
_NUMBERS = (bool, int, float, np.bool_, np.float64)
_PLAIN_INSTRUCTIONS = re.compile(
    "LOAD_(?!BUILD|SUPER)|STORE_FAST|BINARY_|UNARY_|COMPARE_OP|CONTAINS_OP|TO_BOOL|POP_|JUMP_|CALL"
    "|PRECALL|KW_NAMES|PUSH_NULL|RETURN_(VALUE|CONST)|RAISE_|RESUME|COPY|SWAP|NOP|NOT_TAKEN"
    "|EXTENDED_ARG|BUILD_TUPLE|UNPACK_SEQUENCE|GET_ITER|FOR_ITER|END_FOR"
)
"""These cannot assign outside the function, import, or ask for an object's identity."""
_MOST_COMPARISONS = 200


class _NotPlainError(Exception):
    """The function does more than plain arithmetic."""


class _UndecidedError(Exception):
    """The path has reached a comparison that it has no answer for."""


class Reading(NamedTuple):
    """A value that the function reads from outside its arguments."""

    read: Callable[[], Any]
    value: Any

    def still_holds(self) -> bool:
        try:
            now = self.read()
        except Exception:  # It was deleted.
            return False
        if now is self.value:
            return True
        return type(now) is type(self.value) is np.float64 and bool(
            now == self.value
        )  # An array's.


class Arithmetic(NamedTuple):
    lines: tuple[str, ...]
    """The body of a function of the arrays `given` and `constants`. It returns NaN wherever Python
    might raise, or leave the real numbers."""
    constants: list[float]
    readings: list[Reading]
    """The lines and the constants are right while all of these hold."""


def _refuse(*_arguments: Any) -> NoReturn:
    raise _NotPlainError


def _arithmetic(text: str, may_raise: bool = False) -> Callable[..., "_Float"]:
    return lambda own, *other: own._tracer.step(text, (own, *other), may_raise)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda own, other: own._tracer.compare(sign, own, other)


class _Float:
    """Stands for a float that is not known yet. It has no other operations than these."""

    __array_ufunc__ = None  # NumPy's numbers then leave an operation to us.
    __add__, __radd__ = _arithmetic("{0} + {1}"), _arithmetic("{1} + {0}")
    __sub__, __rsub__ = _arithmetic("{0} - {1}"), _arithmetic("{1} - {0}")
    __mul__, __rmul__ = _arithmetic("{0} * {1}"), _arithmetic("{1} * {0}")
    __truediv__, __rtruediv__ = _arithmetic("{0} / {1}", True), _arithmetic("{1} / {0}", True)
    __rpow__ = _arithmetic("{1} ** {0}", True)
    __neg__, __pos__, __abs__ = _arithmetic("-{0}"), _arithmetic("{0}"), _arithmetic("abs({0})")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")
    __repr__ = _refuse

    def __init__(self, tracer: "_Tracer", name: str, is_numpys: bool) -> None:
        self._tracer, self._name, self._is_numpys = tracer, name, is_numpys

    def __pow__(self, exponent: Any) -> "_Float":
        is_square = type(exponent) in _NUMBERS and exponent == 2
        text = "{0} * {0}" if is_square else "{0} ** {1}"
        return self._tracer.step(text, (self, exponent), may_raise=True)

    def __bool__(self) -> bool:
        return bool(self != 0)


def _is_numpys(value: Any) -> bool:
    return value._is_numpys if type(value) is _Float else isinstance(value, np.generic)


def _plain_attribute(holder: Any, name: str) -> Any:
    """An attribute that no code computes."""
    if type(holder) is ModuleType:
        return vars(holder)[name]
    if isinstance(holder, tuple) and name in getattr(holder, "_fields", ()):
        return getattr(holder, name)
    stored = inspect.getattr_static(holder, name)
    computes = isinstance(type(holder).__getattribute__, FunctionType) or hasattr(stored, "__get__")
    return _refuse() if computes else stored


class _Sealed:
    """Stands for any other object outside the function. It can only be read or called."""

    __eq__ = __ne__ = __bool__ = __repr__ = __iter__ = _refuse
    __array_ufunc__ = None

    def __init__(self, tracer: "_Tracer", value: Any) -> None:
        self._parts = tracer, value

    def __getattribute__(self, name: str) -> Any:
        tracer, value = object.__getattribute__(self, "_parts")
        return tracer.read(_plain_attribute, value, name)

    def __getitem__(self, key: Any) -> Any:
        tracer, value = object.__getattribute__(self, "_parts")
        is_row = type(value) is np.ndarray and value.ndim == 1
        if type(key) not in (bool, int, str) or not (is_row or type(value) in (dict, list)):
            raise _NotPlainError
        return tracer.read(operator.getitem, value, key)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        tracer, value = object.__getattribute__(self, "_parts")
        return tracer.call(value, arguments, keywords)


@lru_cache(256)
def _global_names(code: CodeType) -> set[str]:
    """Raises unless the code has only plain instructions, and no `try`."""
    steps = list(dis.get_instructions(code))
    if code.co_exceptiontable or not all(_PLAIN_INSTRUCTIONS.match(one.opname) for one in steps):
        raise _NotPlainError
    return {one.argval for one in steps if one.opname == "LOAD_GLOBAL"}


def _global(function: FunctionType, name: str) -> Any:
    namespace = function.__globals__
    return namespace[name] if name in namespace else getattr(builtins, name)


def _has_names(keywords: dict[str, Any], names: tuple[str, ...]) -> bool:
    return tuple(keywords) == names


class _Tracer:
    def __init__(self) -> None:
        self.constants: dict[str, int] = {}
        """For each one's exact digits, its place."""
        self.readings: dict[tuple[int, Any], Reading] = {}
        self._comparisons = self._steps = 0
        self._lines, self._answers = list[str](), list[bool]()

    def _stand_in(self, value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(self._stand_in, value))
        is_fixed = value is None or type(value) in (*_NUMBERS, str)
        return (
            value if is_fixed or any(value is one for one in _AS_THEY_ARE) else _Sealed(self, value)
        )

    def _noted(self, getter: Callable[[Any, Any], Any], holder: Any, key: Any) -> Any:
        read = partial(getter, holder, key)
        self.readings[id(holder), key] = reading = Reading(read, read())
        return reading.value

    def read(self, getter: Callable[[Any, Any], Any], holder: Any, key: Any) -> Any:
        return self._stand_in(self._noted(getter, holder, key))

    def _copy(self, function: FunctionType) -> FunctionType:
        """The same code among stand-ins."""
        code = self._noted(getattr, function, "__code__")
        namespace = {name: self.read(_global, function, name) for name in _global_names(code)}
        cells = [self.read(getattr, one, "cell_contents") for one in function.__closure__ or ()]
        defaults = self.read(getattr, function, "__defaults__")
        copy = FunctionType(code, namespace, None, defaults, tuple(map(CellType, cells)))
        copy.__kwdefaults__ = self._keywords(self._noted(getattr, function, "__kwdefaults__") or {})
        return copy

    def _keywords(self, given: dict[str, Any]) -> dict[str, Any]:
        self._noted(_has_names, given, tuple(given))  # A keyword may be added later.
        return {name: self.read(operator.getitem, given, name) for name in given}

    def call(self, function: Any, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        if type(function) is FunctionType:
            return self._copy(function)(*arguments, **keywords)
        if type(function) is partial:
            arguments = [*map(self._stand_in, function.args), *arguments]
            return self.call(function.func, arguments, self._keywords(function.keywords) | keywords)
        if keywords or not (function is float or function in _OPERATIONS):
            raise _NotPlainError
        if all(type(one) in _NUMBERS for one in arguments):
            return function(*arguments)
        if function is math.log and len(arguments) == 2:
            number, base = (self.call(math.log, [one], {}) for one in arguments)
            return number / base
        function(*[1.0] * len(arguments))  # It raises for a wrong number of arguments.
        text = f"{_OPERATIONS.get(function, '')}({', '.join(['{}'] * len(arguments))})"
        result = self.step(text, arguments, may_raise=True)
        result._is_numpys = isinstance(function, np.ufunc)
        return result

    def _name(self, value: Any) -> str:
        if type(value) is _Float:
            return value._name
        if type(value) not in _NUMBERS or (type(value) is int and abs(value) > 2**53):
            raise _NotPlainError
        return f"constants[{self.constants.setdefault(float(value).hex(), len(self.constants))}]"

    def step(self, text: str, operands: Sequence[Any], may_raise: bool) -> _Float:
        name, self._steps = f"x{self._steps}", self._steps + 1
        self._lines.append(f"{name} = {text.format(*map(self._name, operands))}")
        if may_raise:
            self._lines.append(f"if not math.isfinite({name}): return math.nan")
        return _Float(self, name, any(map(_is_numpys, operands)))

    def compare(self, sign: str, one: _Float, other: Any) -> Any:
        condition = f"{self._name(one)} {sign} {self._name(other)}"
        if not self._answers:
            raise _UndecidedError(condition)
        answer, self._lines = self._answers.pop(0), []  # The lines so far stand before its `if`.
        return np.bool_(answer) if _is_numpys(one) or _is_numpys(other) else answer

    def lines_after(self, answers: list[bool], run: Callable[[], Any]) -> list[str]:
        """The rest of the function, once its first comparisons have had these answers."""
        self._answers, self._steps, self._lines = list(answers), 0, []
        try:
            result = self._name(run())
        except (ArithmeticError, ValueError, AssertionError):  # Python will raise it when it runs.
            return ["return math.nan"]
        except _UndecidedError as condition:
            before, self._comparisons = self._lines, self._comparisons + 1
            if self._comparisons > _MOST_COMPARISONS:
                raise _NotPlainError from None
            if_true, if_false = (self.lines_after([*answers, one], run) for one in (True, False))
            if if_true == if_false:
                return before + if_true
            return [*before, f"if {condition}:", *(f" {line}" for line in if_true), *if_false]
        return [*self._lines, f"return {result}"]


def trace(
    function: Callable[..., Any], n_given: int, arguments_of: Callable[[Any], Sequence[Any]]
) -> Arithmetic | None:
    """`function(*arguments_of(given))` for `n_given` floats, or None if it is not plain."""
    tracer = _Tracer()
    given = [_Float(tracer, f"given[{k}]", False) for k in range(n_given)]
    try:
        lines = tracer.lines_after([], lambda: tracer.call(function, arguments_of(given), {}))
    except Exception:  # It has asked a stand-in for something that only the real value has.
        return None
    constants = list(map(float.fromhex, tracer.constants))
    return Arithmetic(tuple(lines), constants, list(tracer.readings.values()))
