"""A Stable-Baselines3 model from a user's own script, live or as a zip. Zips are pickles."""

import copy
import inspect
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.save_util import load_from_zip_file

from aegis_agents.benchmark.loading.detect.model import Sb3Model
from aegis_agents.benchmark.loading.detect.sb3_setup import inspect_environment

_LEFT_BEHIND = ("env", "_vec_normalize_env", "replay_buffer", "rollout_buffer", "_logger")


class _Exploring:
    """DQN's own `predict`, which its network lacks: it explores unless deterministic."""

    def __init__(self, network: Any, rate: float) -> None:
        self._network, self._rate = network, rate
        self.observation_space, self.action_space = network.observation_space, network.action_space

    def predict(self, observation: Any, deterministic: bool = False) -> tuple[Any, None]:
        if not deterministic and np.random.rand() < self._rate:  # noqa: NPY002
            shape = self._network.predict(observation)[0].shape
            draws = [self.action_space.sample() for _ in np.ndindex(shape)]
            return np.reshape(draws, shape), None
        return self._network.predict(observation, deterministic=deterministic)


def _predictor(network: Any, attributes: dict[str, Any]) -> Any:
    if "exploration_rate" in attributes:
        return _Exploring(network, attributes["exploration_rate"])
    return network


def from_model(model: Any) -> Sb3Model:
    """The environment and the buffers stay behind, so that the rest is quick to copy."""
    library = getattr(model.predict, "__module__", "").partition(".")[0]
    if library in ("stable_baselines3", "sb3_contrib"):
        network = _predictor(model.policy, vars(model))
    else:  # The user's subclass has a `predict` of its own.
        network = copy.copy(model)
        vars(network).update(dict.fromkeys(_LEFT_BEHIND))
    env = model.get_env()
    return Sb3Model(network, vars(model), setup=None if env is None else inspect_environment(env))


def _refuse_bare_policy(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            is_torch_file = any(name.endswith("/data.pkl") for name in archive.namelist())
        if is_torch_file:
            raise ValueError(
                f"{path} is a torch file, as model.policy.save() writes, and does not name its "
                "network's class. Save the whole model with model.save(), or load the file "
                f"yourself: aegis_agents.Agent(type(model.policy).load({str(path)!r}))"
            )


def _new_network(data: dict[str, Any]) -> Any:
    policy_class, options = data["policy_class"], dict(data["policy_kwargs"])
    if data.get("use_sde"):
        options["use_sde"] = True
    parameters = inspect.signature(policy_class).parameters
    arguments = [data["observation_space"], data["action_space"]]
    if "n_delta" not in data or "lr_schedule" in parameters:  # ARS has no optimiser.
        arguments.append(lambda _: 0.0)
    return policy_class(*arguments, **options)


def from_zip(path: Path, statistics: Path | None) -> Sb3Model:
    _refuse_bare_policy(path)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            data, parameters, _ = load_from_zip_file(path, device="cpu")
            if data is None:
                raise ValueError("the archive holds no model")
            network = _new_network(data)
            network.load_state_dict(parameters["policy"])
        except Exception as error:  # Unpickling can raise anything.
            causes = [str(note.message).partition("Exception: ")[2] for note in notes]
            cause = next(filter(None, causes), f"{type(error).__name__}: {error}")
            raise ValueError(
                f"{path} cannot be loaded as a Stable-Baselines3 model: {cause}"
            ) from None
    return Sb3Model(_predictor(network, data), data, path, statistics=statistics)
