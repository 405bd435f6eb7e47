"""Small tools for numbers."""

import math
from decimal import Decimal, InvalidOperation
from numbers import Integral, Real
from typing import Any

import numpy as np

from aegis_gym.support.compiling import Array


def as_whole_number(value: Any) -> Any:
    """An `int` if `value` is a whole number such as 10_000 or 1e4; anything else as it is."""
    if isinstance(value, Integral) or not isinstance(value, str | Real):
        return value
    try:
        number = Decimal(str(value))
    except InvalidOperation:
        return value
    is_whole = number.is_finite() and number.adjusted() < 30 and number == int(number)
    return int(number) if is_whole else value


def quantile(values: Array, share: float) -> float:
    """It allows for values of +inf, such as the delay on a dead link. It is NaN for no values."""
    if not values.size:
        return math.nan
    above = float(np.quantile(values, share, method="higher"))
    if math.isinf(above):
        return above
    return float(np.quantile(np.minimum(values, above), share))
