"""Make what a user's objects draw differ between episodes and repeat between runs."""

import gc
import pickle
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
from aegis_gym.scenario.schema import FUNCTION_FIELDS, Scenario
from aegis_gym.support.user_code.modules import is_users, is_users_function, is_users_module
from aegis_gym.support.user_code.names import imports_in, names_in

_GLOBAL_STATE = threading.RLock()
_PLAIN = (str, bytes, int, float, type(None), np.ndarray, np.generic)
_GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    random.Random,
)


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed % 2**63)


@contextmanager
def repeatable(seed: int) -> Iterator[None]:
    """Seed the global generators that a user's agent may draw from, and give torch one thread, so
    that an episode is the same in any process. All is put back afterwards."""
    with _GLOBAL_STATE, ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        seed_globals(seed)
        yield


def _parts(value: Any) -> list[Any]:
    """What `value` holds. Libraries' modules, classes and globals are not entered."""
    if isinstance(value, SingleEnv):  # Its own generators are the world's.
        return [value.action_space, value.observation_space]
    if isinstance(value, ModuleType | type):
        is_own = is_users(value.__module__) if isinstance(value, type) else is_users_module(value)
        own = [one for name, one in vars(value).items() if name not in ("__builtins__", "__spec__")]
        return [*own, *getattr(value, "__bases__", ())] if is_own else []
    if isinstance(value, FunctionType):
        names = names_in(value.__code__) if is_users_function(value) else ()
        used = [value.__globals__.get(name) for name in names]
        if names:
            used += map(
                sys.modules.get, imports_in(value.__code__, value.__globals__.get("__package__"))
            )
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
            waiting += [] if _is_seeded(value) else _parts(value)


def is_generator(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return isinstance(value, _GENERATORS) or bool(torch and isinstance(value, torch.Generator))


def _is_seeded(value: Any) -> bool:
    return is_generator(value) or isinstance(value, Space)


def _has_exploration_noise(value: Any) -> bool:
    """A gSDE network keeps one draw of noise until it is asked for the next."""
    torch = sys.modules.get("torch")
    is_network = bool(torch and isinstance(value, torch.nn.Module))
    return is_network and bool(vars(value).get("use_sde")) and hasattr(value, "reset_noise")


def _bits_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator
    return generator._bit_generator if isinstance(generator, np.random.RandomState) else generator


def chosen_seed(generator: Any) -> int:
    """The seed that the user gave, so that two agents keep apart; 0 if the system gave one."""
    entropy = getattr(getattr(_bits_of(generator), "seed_seq", None), "entropy", None)
    return int(entropy) + 1 if isinstance(entropy, int | np.integer) and entropy < 2**64 else 0


def _reseed(generator: Any, entropy: list[int]) -> None:
    if isinstance(bits := _bits_of(generator), np.random.BitGenerator):
        bits.state = type(bits)([*entropy, chosen_seed(bits)]).state
        return
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    if isinstance(generator, Space | random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def reseed(root: Any, seed: int, stream: int = 4) -> None:
    """Seed every generator and Gymnasium space that can be reached from `root`, each apart.

    An agent is copied for each episode, so its own generator would replay the same draws.
    """
    values = list(reachable(root))
    for number, generator in enumerate(filter(_is_seeded, values)):
        _reseed(generator, [seed, stream, number])
    for network in filter(_has_exploration_noise, values):
        network.reset_noise()


def _state_of(generator: Any) -> Any:
    if isinstance(generator, Space) and (generator := generator._np_random) is None:
        return None  # It makes its generator at its first draw.
    if isinstance(bits := _bits_of(generator), np.random.BitGenerator):
        return bits.state
    if isinstance(generator, random.Random):
        return generator.getstate()
    return generator.get_state().numpy()


def generator_states(root: Any) -> list[bytes]:
    """Those of the global generators and of all that `root` reaches. Each draw changes one."""
    states = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        states.append(torch.get_rng_state().numpy())
    states += map(_state_of, filter(_is_seeded, reachable(root)))
    return list(map(pickle.dumps, states))


def reseed_functions(scenario: Scenario, seed: int) -> None:
    """Each field has a stream of its own, so that its function draws alike in every row."""
    for field, function in scenario.functions.items():
        reseed(function, seed, stream=5 + FUNCTION_FIELDS.index(field))
