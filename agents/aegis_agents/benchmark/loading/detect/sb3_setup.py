"""Inspect every layer between a live model and our environment.

A layer is harmless only if its class is known to be. An unknown layer is never assumed harmless.
"""

import gc
import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import cloudpickle
import gymnasium as gym
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from aegis_agents.learned.sb3.vec_env import AegisVecEnv
from aegis_agents.learned.views.user_rows import UserRows
from aegis_agents.policy import Rules, rules_of
from aegis_agents.prices import PriceActions
from aegis_agents.support.fingerprints import scenario_facts
from aegis_agents.support.user_objects.seeding import reachable
from aegis_gym.env.single import SingleEnv
from aegis_gym.forms.users.stepper import UserStepper
from aegis_gym.wrappers import LevelActions, NamedObservation, UniformInfo

_HARMLESS = (
    gym.Wrapper,
    gym.RewardWrapper,
    Monitor,
    UniformInfo,
    wrappers.ClipReward,
    wrappers.HumanRendering,
    wrappers.NormalizeReward,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
    wrappers.TransformReward,
    vec_env.VecCheckNan,
    vec_env.VecMonitor,
    vec_env.VecVideoRecorder,
)
"""They change neither what the model sees nor what it does."""
_SUPERSUIT_ADAPTER = "supersuit.vector.sb3_vector_wrapper"
_REBUILT = (LevelActions, NamedObservation, PriceActions, UserRows)
"""The model's spaces show them."""
_MAY_BE_OVERRIDDEN = {"__init__", "__repr__", "__str__", "close", "render", "reward"}


@dataclass(frozen=True)
class Layer:
    name: str
    kind: Literal["rebuilt", "mask", "changing", "unknown", "subclass"]
    """We can apply it again; it is an `ActionMasker`; it is known to change observations or
    actions; we know nothing of it; or it is a subclass that changes our environment."""
    batched: bool = False
    """Whether it wraps a `VecEnv`."""


@dataclass
class TrainingSetup:
    """What a live model's environment shows. Harmless layers are left out."""

    layers: list[Layer] = field(default_factory=list)
    """From the inside out."""
    rules: Rules | None = None
    """None if they cannot be read."""
    scenarios: list[dict[str, Any]] = field(default_factory=list)
    """The `scenario_facts` of its environments."""
    mask: Callable[[Any], Any] | None = None
    frames: int = 1
    normaliser: vec_env.VecNormalize | None = None
    per_user: bool = False
    """Whether the model is one user's."""
    reward: Any = None
    """What each user got, if the model is one user's and that can be read."""


def _acts_as(layer: Any, known: Iterable[type]) -> type | None:
    """The known class that the layer is, or that it extends without changing a method."""
    known, changed = tuple(known), {name for name, one in vars(layer).items() if callable(one)}
    for kind in type(layer).__mro__:
        if kind in known:
            methods = {name for name in changed if callable(getattr(kind, name, None))}
            methods |= changed & {"action_masks"}
            return None if methods - _MAY_BE_OVERRIDDEN else kind
        changed |= {name for name, one in vars(kind).items() if callable(one)}
    return None


def _inspect_wrapper(layer: gym.Wrapper[Any, Any, Any, Any], setup: TrainingSetup) -> None:
    kind, name = type(layer), type(layer).__name__
    if known := _acts_as(layer, _REBUILT):
        setup.layers.append(Layer(known.__name__, "rebuilt"))
        setup.mask = None if known is LevelActions else setup.mask  # Its own masks hide those.
    elif kind.__module__ == "sb3_contrib.common.wrappers.action_masker":
        setup.layers.append(Layer(name, "mask"))
        setup.mask = vars(layer)["_action_mask_fn"]
    elif not _acts_as(layer, _HARMLESS):
        changing = isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper)
        changing = changing or "Skip" in name or "Repeat" in name
        setup.layers.append(Layer(name, "changing" if changing else "unknown"))


def _inspect_single(env: Any) -> TrainingSetup:
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    core, setup = layers.pop(), TrainingSetup()
    if not isinstance(core, SingleEnv):
        setup.layers.append(Layer(type(core).__name__, "subclass"))
    else:
        setup.rules, setup.scenarios = rules_of(core.scenario), [scenario_facts(core.scenario)]
        ours = [kind for kind in type(core).__mro__ if kind.__module__.startswith("aegis_gym.")]
        if not _acts_as(core, ours):
            setup.layers.append(Layer(type(core).__name__, "subclass"))
    for layer in reversed(layers):
        _inspect_wrapper(layer, setup)
    return setup


def _inspect_in_worker(core: SingleEnv) -> bytes:
    """A worker of `SubprocVecEnv` hands out no wrapper, so find the outermost in its memory.
    This must not raise, since that would end the user's worker."""
    try:
        alive = [one for one in gc.get_objects() if issubclass(type(one), gym.Wrapper)]
        outermost = core
        while outer := [one for one in alive if vars(one).get("env") is outermost]:
            (outermost,) = outer
        setup = _inspect_single(outermost)
        try:
            return cloudpickle.dumps(setup)
        except Exception:  # The mask cannot travel.
            layers = [
                Layer(one.name, "unknown") if one.kind == "mask" else one for one in setup.layers
            ]
            return cloudpickle.dumps(TrainingSetup(layers, setup.rules, setup.scenarios))
    except Exception:
        return cloudpickle.dumps(None)


def _inspect_each(envs: Any) -> list[TrainingSetup | None]:
    """One for each environment of the innermost `VecEnv`, or None if it cannot be inspected."""
    kind = _acts_as(envs, (vec_env.DummyVecEnv, vec_env.SubprocVecEnv, AegisVecEnv))
    if isinstance(envs, AegisVecEnv):
        scenario = envs.batch.scenario
        setups: list[Any] = [TrainingSetup([], rules_of(scenario), [scenario_facts(scenario)])]
    elif isinstance(envs, vec_env.DummyVecEnv):
        setups = [_inspect_single(env) for env in envs.envs]
    elif isinstance(envs, vec_env.SubprocVecEnv) and not (envs.closed or envs.waiting):
        try:
            if not envs.has_attr("_call_with_self"):
                return [None]
            setups = list(map(pickle.loads, envs.env_method("_call_with_self", _inspect_in_worker)))
        except (OSError, EOFError):  # Its workers have ended.
            return [None]
    else:
        return [None]
    if kind is None and setups[0]:
        for setup in filter(None, setups):
            setup.layers.append(Layer(type(envs).__name__, "unknown", batched=True))
    return setups


def _inspect_vec_wrapper(layer: Any, setup: TrainingSetup) -> None:
    name = type(layer).__name__
    known = _acts_as(layer, (vec_env.VecFrameStack, vec_env.VecNormalize, *_HARMLESS))
    if known in _HARMLESS or type(layer).__module__ == _SUPERSUIT_ADAPTER:
        return
    repeated = Layer(known.__name__, "rebuilt", batched=True) in setup.layers if known else False
    if known and not repeated:
        setup.layers.append(Layer(known.__name__, "rebuilt", batched=True))
    elif not (known is vec_env.VecNormalize and not layer.norm_obs):
        setup.layers.append(Layer(name, "unknown", batched=True))
    if isinstance(layer, vec_env.VecFrameStack):
        setup.frames *= layer.stacked_obs.n_stack
    if isinstance(layer, vec_env.VecNormalize) and (layer.norm_obs or setup.normaliser is None):
        setup.normaliser = layer


def _users_reward(envs: Any) -> str | None:
    """SuperSuit's `VecEnv` has no way to its environments, so we search all that it holds."""
    if isinstance(envs, AegisVecEnv):
        held: Iterable[Any] = [envs.batch.stepper]
    else:
        held = () if isinstance(envs, vec_env.DummyVecEnv) else reachable(envs)
    rewards = set()
    for value in held:
        part: Any = value.stepper if isinstance(value, SingleEnv) else value
        if isinstance(part, UserStepper) or type(part).__name__ == "AegisEdgeParallelEnv":
            rewards.add(part.reward)
    return rewards.pop() if len(rewards) == 1 else None


def inspect_environment(envs: Any) -> TrainingSetup:
    """The setup of a model's `VecEnv`."""
    vec_wrappers = []
    while "venv" in vars(envs):
        vec_wrappers.append(envs)
        envs = envs.venv
    setup, *others = _inspect_each(envs)
    if setup is None or None in others:
        setup = TrainingSetup()
    for other in filter(None, others):
        setup.layers += [layer for layer in other.layers if layer not in setup.layers]
        setup.scenarios += other.scenarios
        if other.rules != setup.rules:
            setup.rules = None
    for layer in reversed(vec_wrappers):
        _inspect_vec_wrapper(layer, setup)
    setup.reward = _users_reward(envs)
    setup.per_user = setup.reward is not None
    return setup
