"""Whole numbers as people type them: 10000, 10_000 or 1e4."""

from decimal import Decimal, InvalidOperation
from numbers import Integral, Real
from typing import Any


def as_whole_number(value: Any) -> Any:
    """An `int` if `value` is a whole number in any spelling; anything else as it is."""
    if isinstance(value, Integral) or not isinstance(value, str | Real):
        return value
    try:
        number = Decimal(str(value))
    except InvalidOperation:
        return value
    is_whole = number.is_finite() and number.adjusted() < 30 and number == int(number)
    return int(number) if is_whole else value
