"""Make what a user's agent draws differ between episodes and repeat between runs."""

import gc
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from gymnasium import Space

from aegis_gym.env.single import SingleEnv
from aegis_gym.support.function_digest import names_in
from aegis_gym.support.user_modules import is_users

_GLOBAL_STATE = threading.RLock()
_PLAIN = (str, bytes, int, float, type(None), np.ndarray, np.generic)
_GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    random.Random,
    Space,
)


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


def _parts(value: Any) -> list[Any]:
    """What `value` holds. Libraries' modules, classes and globals are not entered."""
    if isinstance(value, SingleEnv):  # Its own generators are the world's.
        return [value.action_space, value.observation_space]
    if isinstance(value, ModuleType | type):
        owner = value.__module__ if isinstance(value, type) else getattr(value, "__name__", "")
        own = [one for name, one in vars(value).items() if name not in ("__builtins__", "__spec__")]
        return [*own, *getattr(value, "__bases__", ())] if is_users(owner) else []
    if isinstance(value, FunctionType):
        names = names_in(value.__code__) if is_users(value.__module__) else ()
        used = [value.__globals__.get(name) for name in names]
        return [*used, value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
    if isinstance(value, dict):
        return list(dict.values(value))
    return gc.get_referents(value)


def reachable(root: Any) -> Iterator[Any]:
    """Every object that `root` holds, however deep, in an order that repeats."""
    waiting, seen = [root], {}
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and not isinstance(value, _PLAIN):
            seen[id(value)] = value
            yield value
            waiting += [] if _is_generator(value) else _parts(value)


def _is_generator(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return isinstance(value, _GENERATORS) or bool(torch and isinstance(value, torch.Generator))


def _has_exploration_noise(value: Any) -> bool:
    """A gSDE network keeps one draw of noise until it is asked for the next."""
    torch = sys.modules.get("torch")
    is_network = bool(torch and isinstance(value, torch.nn.Module))
    return is_network and bool(vars(value).get("use_sde")) and hasattr(value, "reset_noise")


def _chosen_seed(bits: np.random.BitGenerator) -> int:
    """The seed that the user gave, so that two agents keep apart; 0 if the system gave one."""
    entropy = getattr(bits.seed_seq, "entropy", None)
    return int(entropy) + 1 if isinstance(entropy, int | np.integer) and entropy < 2**64 else 0


def _reseed(generator: Any, entropy: list[int]) -> None:
    if isinstance(generator, np.random.Generator):
        generator = generator.bit_generator
    elif isinstance(generator, np.random.RandomState):
        generator = generator._bit_generator
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)([*entropy, _chosen_seed(generator)]).state
        return
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    if isinstance(generator, Space | random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def reseed(root: Any, seed: int) -> None:
    """Seed every generator and Gymnasium space that can be reached from `root`, each apart.

    An agent is copied for each episode, so its own generator would replay the same draws.
    """
    values = list(reachable(root))
    for number, generator in enumerate(filter(_is_generator, values)):
        _reseed(generator, [seed, 4, number])
    for network in filter(_has_exploration_noise, values):
        network.reset_noise()
