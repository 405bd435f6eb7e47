"""Large arrays of the very numbers that NumPy's SFC64 generator gives, in a third of its time.

NumPy calls through a pointer for each number, and branches on each normal's random sign. Those two
were over half of the time of drawing a world. The tests compare both functions with NumPy's.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.support.compiling.fallbacks import internals

Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
"""The generator's state. The last word is a counter."""
_U = np.uint64
_ZIGGURAT = internals("random").ziggurat
_SURELY_INSIDE, _WIDTHS, _HEIGHTS, _TAIL, _PER_TAIL = _ZIGGURAT or [None] * 5


@helper
def _next_bits(words: Words) -> tuple[np.uint64, Words]:
    a, b, c, counter = words
    bits, rotated = a + b + counter, c << _U(24) | c >> _U(40)
    return bits, (b ^ b >> _U(11), c + (c << _U(3)), rotated + bits, counter + _U(1))


@helper
def _next_uniform(words: Words) -> tuple[float, Words]:
    bits, later = _next_bits(words)
    return np.int64(bits >> _U(11)) * 2.0**-53, later


@lean_kernel
def _fill_uniform(state: Array, values: Array) -> None:
    words = state[0], state[1], state[2], state[3]
    for k in range(values.size):
        values[k], words = _next_uniform(words)
    state[0], state[1], state[2], state[3] = words


@lean_kernel
def _fill_normal(state: Array, values: Array) -> None:
    """The ziggurat of Marsaglia and Tsang (2000), with 256 layers."""
    words, count = (state[0], state[1], state[2], state[3]), 0
    while count < values.size:
        bits, words = _next_bits(words)
        layer, size = np.int64(bits & _U(255)), bits >> _U(9) & _U(2**52 - 1)
        x = values[count] = np.int64(size) * _WIDTHS[layer] * (1 - np.int64(bits >> _U(7) & _U(2)))
        if size < _SURELY_INSIDE[layer]:
            count += 1
        elif layer:
            uniform, words = _next_uniform(words)
            height = (_HEIGHTS[layer - 1] - _HEIGHTS[layer]) * uniform + _HEIGHTS[layer]
            count += height < math.exp(-0.5 * x * x)
        else:
            beyond, limit = 1.0, 0.0
            while limit <= beyond * beyond:
                first, words = _next_uniform(words)
                second, words = _next_uniform(words)
                beyond, limit = -_PER_TAIL * math.log1p(-first), -2 * math.log1p(-second)
            values[count] = (_TAIL + beyond) * (1 - np.int64(size >> _U(7) & _U(2)))
            count += 1
    state[0], state[1], state[2], state[3] = words


def _drawn(fill: Callable[[Array, Array], None], rng: Generator, shape: tuple[int, ...]) -> Array:
    state, values = rng.bit_generator.state, np.empty(shape)
    fill(state["state"]["state"], values.reshape(-1))
    rng.bit_generator.state = state
    return values


def _is_quick(rng: Generator) -> bool:
    return type(rng.bit_generator) is np.random.SFC64 and _ZIGGURAT is not None


def uniforms(rng: Generator, shape: tuple[int, ...]) -> Array:
    """`rng.random(shape)`."""
    return _drawn(_fill_uniform, rng, shape) if _is_quick(rng) else rng.random(shape)


def standard_normals(rng: Generator, shape: tuple[int, ...]) -> Array:
    """`rng.standard_normal(shape)`."""
    return _drawn(_fill_normal, rng, shape) if _is_quick(rng) else rng.standard_normal(shape)
