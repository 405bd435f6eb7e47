"""The solvers for a user's own scheduler."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import numpy.typing as npt

from aegis_agents.solvers.greedy import algorithm_1
from aegis_agents.solvers.solver import Solver
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.support.compiling import Array

Method = Literal["exact", "prices", "greedy"]
_solvers: "weakref.WeakKeyDictionary[OptionSet, dict[Method | None, Solver]]" = (
    weakref.WeakKeyDictionary()
)


def _solver(options: OptionSet, method: Method | None) -> Callable[[Array], Array]:
    if method not in (None, "exact", "prices", "greedy"):
        raise ValueError(f'method must be "exact", "prices" or "greedy", got {method!r}')
    if method == "greedy":
        return partial(algorithm_1, options)
    made = _solvers.setdefault(options, {})
    if method not in made:
        made[method] = Solver(weakref.proxy(options), method)
    return made[method]


def _checked_values(values: npt.ArrayLike, allowed: Array) -> Array:
    given = np.asarray(values)
    if given.dtype.kind not in "fiub":
        raise ValueError(f"values must be an array of real numbers, got {values!r:.60}")
    try:
        masked = np.where(allowed, np.broadcast_to(given, allowed.shape), -np.inf)
    except ValueError:
        raise ValueError(
            f"values of shape {given.shape} do not broadcast to the table's {allowed.shape}, which "
            "is (..., users, options)"
        ) from None
    masked[..., 0] = 0
    if not (masked < np.inf).all():
        at = np.argwhere(~(masked < np.inf))[0]
        raise ValueError(
            f"values{at.tolist()} is {masked[tuple(at)]}; an allowed option needs a finite value, "
            "or minus infinity to forbid it"
        )
    return np.ascontiguousarray(masked, np.float64)


def best_action(values: npt.ArrayLike, table: OptionTable, method: Method | None = None) -> Array:
    """The action with the highest sum of values, over allowed options and within the capacities.

    Args:
        values: They broadcast to (..., users, options). A rejection is worth 0, whatever column 0
            holds, and minus infinity forbids an option.
        table: From `aegis_gym.options`.
        method: "exact" is the knapsack solver, which needs one server and levels with a common
            step. "prices" is nearly best, and works everywhere. "greedy" is the paper's
            Algorithm 1. If not given, it is exact where that solver applies, else by prices.

    Returns:
        The environment's action, or a batch of them for a table of a batch.
    """
    if not isinstance(table, OptionTable):
        raise ValueError(f"table must come from aegis_gym.options, got {table!r:.60}")
    masked, options = _checked_values(values, table.allowed), table._options
    choices = _solver(options, method)(masked.reshape(-1, *masked.shape[-2:]))
    return options.action(choices.reshape(masked.shape[:-1]))
