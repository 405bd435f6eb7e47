"""A trained agent on disk: agent.json and one safetensors file. Loading unpickles nothing."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.numpy

from aegis_agents.learned.hyperparameters import checked_hyperparameters
from aegis_agents.learned.kinds import KINDS, Kind
from aegis_agents.policy import MisfitError, Rules, require_papers_model
from aegis_agents.support.files import read_json, write_atomically, write_json
from aegis_agents.support.fingerprints import function_digests
from aegis_agents.support.user_objects.recognising import DigestKind
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.scenario.schema import FUNCTION_FIELDS
from aegis_gym.support.compiling import Array

FORMAT_VERSION = 8
"""Version 1 had no hyperparameters, and always the kind's own network. Version 3 added the digests
of the user's functions, and offloading. Versions 4, 5 and 6 each find those digests by their own
`DigestKind`. Versions 7 and 8 hold scenarios of the versions 5 and 6."""
RECORD_NAME, CHECKPOINT_NAME = "agent.json", "checkpoint.pt"
SHIPPED = Path(__file__).parents[2] / "shipped"


def _weights_name(digest: str) -> str:
    return f"weights-{digest[:12]}.safetensors"


def save_agent(folder: Path, weights: dict[str, Array], record: dict[str, Any]) -> None:
    """New weights go under a new name before the record points to them, so that a kill at any
    moment leaves a whole agent."""
    data = safetensors.numpy.save(weights)
    digest = hashlib.sha256(data).hexdigest()
    write_atomically(folder / _weights_name(digest), data)
    write_json(
        folder / RECORD_NAME, {"format_version": FORMAT_VERSION, "weights_sha256": digest, **record}
    )
    for path in folder.glob(_weights_name("?" * 12)):
        if path.name != _weights_name(digest):
            path.unlink()


def _variants_with_offloading(stored: dict[str, Any]) -> int | None:
    fields: dict[str, Any] = {
        name: stored[name] for name in ("servers", "variants", "device", "outage") if name in stored
    }
    price = stored.get("reward", {}).get("energy_price_per_j", 0)
    fields |= {"n_users": stored["n_users"], "n_slots": 1, "reward": {"energy_price_per_j": price}}
    scenario = Scenario.quietly(fields)
    return len(scenario.variants.accuracy) if scenario.offloading_fields else None


def _functions(record: dict[str, Any]) -> dict[str, tuple[str, str | None]]:
    """Before version 4, a record has no digests that today's can be compared with."""
    digests, found = record.get("functions", {}) if record["format_version"] >= 4 else {}, {}
    for field in FUNCTION_FIELDS:
        section, key = field.split(".")
        if name := record["scenario"].get(section, {}).get(key):
            found[field] = str(name), digests.get(field)
    return found


def _unknown_file(path: Path) -> ValueError:
    return ValueError(
        f"we cannot run {path} by ourselves. We take a folder from train.py or RL Zoo, a "
        "Stable-Baselines3 zip, or file.py:name. Load it in a file of your own, write a function "
        "from the observation to the action, and add the line "
        "`agent = aegis_agents.Agent(function)`. Then give file.py:agent"
    )


@dataclass(frozen=True)
class StoredAgent:
    """An agent's files, read into memory so that they can travel to a worker."""

    source: str
    kind: str
    n_users: int
    rules: Rules
    weights: bytes
    width: int | None
    policy_class: str | None
    """The name of the user's own network, if it has one."""
    levels: tuple[int, int] | None
    """How many of each resource, if it is built for those numbers."""
    variants: int | None
    """How many, if it was trained with offloading."""
    functions: dict[str, tuple[str, str | None]]
    """By field, the name and the digest of each function of the user's that it was trained with."""
    format_version: int

    @classmethod
    def read(cls, path: Path) -> "StoredAgent":
        """`path` is the agent's folder or a file in it."""
        folder = path if path.is_dir() else path.parent
        if path.suffix.lower() == ".onnx":  # It may have been exported into an agent's folder.
            raise _unknown_file(path)
        record_path = path if path.suffix == ".json" else folder / RECORD_NAME
        if not record_path.exists():
            if path.is_file() and path.suffix != ".safetensors":
                raise _unknown_file(path)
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
            capacity, levels = scenario["capacity"], None
            if KINDS[record["kind"]].task_form:
                levels = len(capacity["bandwidth_levels_hz"]), len(capacity["compute_levels_hz"])
            width = record.get("hyperparameters", {}).get("width")
            given = {"width": width} if width else {}
            settings = checked_hyperparameters(record["kind"], KINDS[record["kind"]], given)
            variants, functions = _variants_with_offloading(scenario), _functions(record)
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise ValueError(f"{record_path} is damaged: {error}") from None
        if not weights_path.is_file():
            raise ValueError(f"the agent in {folder} is damaged: {weights_path.name} is missing")
        weights = weights_path.read_bytes()
        if hashlib.sha256(weights).hexdigest() != record["weights_sha256"]:
            raise ValueError(f"{weights_path} is damaged: it does not match its checksum")
        return cls(
            source=str(path),
            kind=record["kind"],
            n_users=n_users,
            rules=rules,
            weights=weights,
            width=settings.get("width"),
            policy_class=record.get("policy_class"),
            levels=levels,
            variants=variants,
            functions=functions,
            format_version=record["format_version"],
        )

    @property
    def network_kind(self) -> Kind:
        return KINDS[self.kind].for_offloading() if self.variants else KINDS[self.kind]

    @property
    def preset(self) -> str | None:
        """`lookahead` is for both problems, whichever it was trained on."""
        return OFFLOAD_PRESET if self.variants and self.kind != "lookahead" else None

    def missing_functions(self, scenario: Scenario) -> list[str]:
        """Those that it was trained with, and that the scenario lacks or has in another form."""
        if not self.functions:
            return []
        present = function_digests(scenario, DigestKind.of_format(self.format_version))
        return [
            f"{field} = {name}"
            for field, (name, digest) in self.functions.items()
            if field not in present or digest not in (None, present[field])
        ]

    def check(self, scenario: Scenario) -> None:
        """Raises `MisfitError` if it cannot run in the scenario."""
        if self.kind == "lookahead":  # Its features mean the same in every scenario.
            return
        if self.variants is None:
            require_papers_model(scenario)
        elif KINDS[self.kind].decides_alone:  # It scores each option, whatever their number.
            return
        elif self.variants != (count := len(scenario.variants.accuracy)):
            raise MisfitError(
                f"{self.source} was built for {self.variants} variants; the scenario has {count}",
                self.preset,
            )
        if not KINDS[self.kind].any_population and scenario.n_users != self.n_users:
            raise MisfitError(
                f"{self.source} was built for {self.n_users} users, "
                f"but the scenario has {scenario.n_users}"
            )
        capacity = scenario.capacity
        found = len(capacity.bandwidth_levels_hz), len(capacity.compute_levels_hz)
        if self.levels not in (None, found):
            raise MisfitError(
                f"{self.source} was built for {self.levels} levels, but the scenario has {found}"
            )

    def arrays(self) -> dict[str, Array]:
        try:
            return safetensors.numpy.load(self.weights)
        except safetensors.SafetensorError:
            raise self.damaged() from None

    def damaged(self) -> ValueError:
        return ValueError(f"{self.source} is damaged: not the weights of a {self.kind}")
