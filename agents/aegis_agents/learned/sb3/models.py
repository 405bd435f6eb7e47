"""A Stable-Baselines3 model from a user's own script, live or as a zip. Zips are pickles."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize


class _Exploring:
    """DQN's own `predict`, which its network lacks: it explores unless deterministic."""

    def __init__(self, network: Any, rate: float) -> None:
        self._network, self._rate = network, rate
        self.observation_space, self.action_space = network.observation_space, network.action_space

    def predict(self, observation: Any, deterministic: bool = False) -> tuple[Any, None]:
        if not deterministic and np.random.rand() < self._rate:  # noqa: NPY002
            return np.array(self.action_space.sample()), None
        return self._network.predict(observation, deterministic=deterministic)


@dataclass(frozen=True)
class Trained:
    network: Any
    facts: dict[str, Any]
    """The model's attributes."""
    path: Path | None = None
    attached: bool = False
    """Whether it still has its environment. If so, the rest is what that shows."""
    normaliser: VecNormalize | None = None
    frames: int | None = None
    envs: list[Any] = field(default_factory=list)
    """The environment's wrappers from the outside in, and then itself, as far as they are here."""


def _playable(network: Any, facts: dict[str, Any]) -> Any:
    return (
        _Exploring(network, facts["exploration_rate"]) if "exploration_rate" in facts else network
    )


def from_model(model: Any) -> Trained:
    """The network alone is played, so that the environment and the buffers stay behind."""
    network, frames, env = _playable(model.policy, vars(model)), 1, model.get_env()
    if env is None:
        return Trained(network, vars(model))
    while "venv" in vars(env):
        frames *= env.stacked_obs.n_stack if isinstance(env, VecFrameStack) else 1
        env = env.venv
    layers: list[Any] = [getattr(env, "batch", None) or next(iter(getattr(env, "envs", [])), None)]
    while "env" in getattr(layers[-1], "__dict__", ()):
        layers.append(layers[-1].env)
    return Trained(network, vars(model), None, True, model.get_vec_normalize_env(), frames, layers)


def from_zip(path: Path) -> Trained:
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            data, parameters, _ = load_from_zip_file(path, device="cpu")
            assert data is not None
            kwargs = data["policy_kwargs"] | ({"use_sde": True} if data.get("use_sde") else {})
            network = data["policy_class"](
                data["observation_space"], data["action_space"], lambda _: 0.0, **kwargs
            )
            network.load_state_dict(parameters["policy"])
        except Exception as error:  # Unpickling can raise anything.
            causes = [str(note.message).partition("Exception: ")[2] for note in notes]
            cause = next(filter(None, causes), f"{type(error).__name__}: {error}")
            raise ValueError(
                f"{path} cannot be loaded as a Stable-Baselines3 model: {cause}"
            ) from None
    return Trained(_playable(network, data), data, path)
