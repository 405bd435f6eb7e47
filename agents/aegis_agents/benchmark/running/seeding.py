"""Make what a user's agent draws differ between episodes and repeat between runs."""

import gc
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from gymnasium import Space

from aegis_agents.benchmark.running.serialisation import is_users
from aegis_gym.env.single import SingleEnv

_GLOBAL_STATE = threading.RLock()
_PLAIN = (str, bytes, int, float, type(None), np.ndarray, np.generic)


@contextmanager
def repeatable(seed: int) -> Iterator[None]:
    """Seed the global generators that a user's agent may draw from, and give torch one thread, so
    that an episode is the same in any process. All is put back afterwards."""
    with _GLOBAL_STATE, ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.default_generator.manual_seed(seed % 2**63)
            torch.set_num_threads(1)
        yield


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _parts(value: Any) -> list[Any]:
    """What `value` holds. Libraries' modules, classes and globals are not entered."""
    if isinstance(value, SingleEnv):  # Its own generators are the world's.
        return [value.action_space, value.observation_space]
    if isinstance(value, ModuleType | type):
        owner = value.__module__ if isinstance(value, type) else getattr(value, "__name__", "")
        own = [one for name, one in vars(value).items() if name not in ("__builtins__", "__spec__")]
        return [*own, *getattr(value, "__bases__", ())] if is_users(owner) else []
    if isinstance(value, FunctionType):
        names = _names_in(value.__code__) if is_users(value.__module__) else ()
        used = [value.__globals__.get(name) for name in names]
        return [*used, value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
    if isinstance(value, dict):
        return list(dict.values(value))
    return gc.get_referents(value)


def _chosen_seed(bits: np.random.BitGenerator) -> int:
    """The seed that the user gave, so that two agents keep apart; 0 if the system gave one."""
    entropy = getattr(bits.seed_seq, "entropy", None)
    return int(entropy) + 1 if isinstance(entropy, int | np.integer) and entropy < 2**64 else 0


def _reseed(value: Any, entropy: list[int]) -> bool:
    """Whether `value` was a generator."""
    torch = sys.modules.get("torch")
    if isinstance(value, np.random.Generator | np.random.RandomState):
        value = getattr(value, "bit_generator", None) or value._bit_generator  # type: ignore[union-attr]
    if isinstance(value, np.random.BitGenerator):
        value.state = type(value)([*entropy, _chosen_seed(value)]).state
    elif isinstance(value, Space | random.Random):
        value.seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))
    elif torch and isinstance(value, torch.Generator):
        value.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))
    else:
        return False
    return True


def reseed(root: Any, seed: int) -> None:
    """Seed every generator and Gymnasium space that can be reached from `root`, each apart.

    An agent is copied for each episode, so its own generator would replay the same draws.
    """
    waiting, seen, count = [root], {}, 0
    while waiting:
        value = waiting.pop()
        if id(value) in seen or isinstance(value, _PLAIN):
            continue
        seen[id(value)] = value
        if _reseed(value, [seed, 4, count]):
            count += 1
        else:
            waiting += _parts(value)
