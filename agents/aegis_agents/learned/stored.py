"""A trained agent on disk: agent.json and one safetensors file. Loading unpickles nothing."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from stable_baselines3.common.policies import BasePolicy

from aegis_agents.learned.kinds import KINDS
from aegis_agents.policy import Policy, Rules
from aegis_agents.support.files import read_json, write_atomically, write_json
from aegis_gym.encoding.interfaces import Interface
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

FORMAT_VERSION = 1
RECORD_NAME = "agent.json"


def _weights_name(digest: str) -> str:
    return f"weights-{digest[:12]}.safetensors"


def save_agent(folder: Path, weights: dict[str, torch.Tensor], record: dict[str, Any]) -> None:
    """New weights go under a new name before the record points to them, so that a kill at any
    moment leaves a whole agent."""
    data = safetensors.torch.save(weights)
    digest = hashlib.sha256(data).hexdigest()
    write_atomically(folder / _weights_name(digest), data)
    write_json(
        folder / RECORD_NAME, {"format_version": FORMAT_VERSION, "weights_sha256": digest, **record}
    )
    for path in folder.glob(_weights_name("?" * 12)):
        if path.name != _weights_name(digest):
            path.unlink()


class NetworkPolicy(Policy):
    """A network behind its interface."""

    def __init__(self, network: BasePolicy, interface: Interface) -> None:
        super().__init__(interface.scenario)
        self._network, self._interface = network, interface

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        seen = self._interface.observe(observations)
        actions, _ = self._network.predict(seen, deterministic=deterministic)
        return self._interface.act(actions, observations)


def _no_optimizer(*_: Any, **__: Any) -> None:
    """Playing needs none, and making the first one costs torch a second or more."""


@dataclass(frozen=True)
class StoredAgent:
    """An agent's files, read into memory so that they can travel to a worker."""

    source: str
    kind: str
    n_users: int
    rules: Rules
    weights: bytes

    @classmethod
    def read(cls, path: Path) -> "StoredAgent":
        """`path` is the agent's folder or a file in it."""
        folder = path if path.is_dir() else path.parent
        record_path = path if path.suffix == ".json" else folder / RECORD_NAME
        if not record_path.exists():
            raise ValueError(f"{folder} has no {RECORD_NAME}; it is not a folder from train.py")
        required = {"kind": str, "weights_sha256": str, "scenario": dict}
        record = read_json(record_path, FORMAT_VERSION, required)
        scenario, weights_path = (
            record["scenario"],
            folder / _weights_name(record["weights_sha256"]),
        )
        if record["kind"] not in KINDS:
            raise ValueError(f"{record_path} has an unknown kind of agent: {record['kind']!r}")
        try:
            rules = {key: scenario[key] for key in ("enforce_budget", "allocation")}
            n_users = Scenario(n_users=scenario["n_users"], **rules).n_users
        except (KeyError, ValueError) as error:
            raise ValueError(f"{record_path} is damaged: in its scenario, {error}") from None
        if not weights_path.is_file():
            raise ValueError(f"the agent in {folder} is damaged: {weights_path.name} is missing")
        weights = weights_path.read_bytes()
        if hashlib.sha256(weights).hexdigest() != record["weights_sha256"]:
            raise ValueError(f"{weights_path} is damaged: it does not match its checksum")
        return cls(str(path), record["kind"], n_users, rules, weights)

    def policy(self, scenario: Scenario) -> Policy:
        kind = KINDS[self.kind]
        if not kind.any_population and scenario.n_users != self.n_users:
            raise ValueError(
                f"{self.source} was built for {self.n_users} users, "
                f"but the scenario has {scenario.n_users}"
            )
        interface = kind.interface(scenario)
        with torch.random.fork_rng(devices=[]):
            network = kind.policy(
                interface.observation_space,
                interface.action_space,
                lambda _: 0.0,
                optimizer_class=_no_optimizer,
                **kind.policy_kwargs(interface),
            )
        try:
            network.load_state_dict(safetensors.torch.load(self.weights))
        except (RuntimeError, safetensors.SafetensorError):
            raise ValueError(
                f"{self.source} is damaged: not the weights of a {self.kind}"
            ) from None
        return NetworkPolicy(network, interface)
