"""Read what an RL Zoo run's folder says of its training. Its YAML is data here, and never run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from aegis_agents.benchmark.loading.agent import WAY_OUT
from aegis_agents.policy import Rules, rules_of
from aegis_gym.scenario import Scenario, load_scenario
from aegis_gym.scenario.files import names_python
from aegis_gym.scenario.limits import MAX_SCENARIO_BYTES
from aegis_gym.support.text import read_text

_UNDERSTOOD = ("NamedObservation", "LevelActions", "PriceActions", "Monitor", "VecMonitor")
"""Wrappers that a model's spaces show, or that change nothing that it sees or does."""


class _AsData(yaml.SafeLoader):
    """Whatever carries a Python tag becomes the list, dict or text that it is written as."""

    def untagged(self, suffix: str, node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return self.construct_mapping(node, deep=True)
        if isinstance(node, yaml.ScalarNode):
            return self.construct_scalar(node) or suffix
        items = self.construct_sequence(node, deep=True)
        return dict(items[0]) if suffix.endswith("collections.OrderedDict") and items else items


_AsData.add_multi_constructor("tag:yaml.org,2002:python/", _AsData.untagged)


def _read(path: Path) -> dict[str, Any]:
    try:
        fields = yaml.load(read_text(path, MAX_SCENARIO_BYTES), _AsData)
    except (yaml.YAMLError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}; {WAY_OUT}") from None
    if not isinstance(fields, dict):
        raise ValueError(f"{path} is not as RL Zoo writes it; {WAY_OUT}")
    return fields


def settings_folder(folder: Path) -> Path | None:
    """The folder inside a run's that holds args.yml; it is named after the environment."""
    found = [path.parent for path in folder.glob("*/args.yml") if "Aegis" in path.parent.name]
    return found[0] if len(found) == 1 else None


def final_zip(folder: Path) -> Path:
    settings = settings_folder(folder)
    assert settings is not None
    if not (path := folder / f"{settings.name}.zip").exists():
        raise ValueError(f"{folder} has no {path.name}; name one of its zips")
    return path


@dataclass(frozen=True)
class ZooRun:
    folder: Path
    args: dict[str, Any]
    config: dict[str, Any]

    @classmethod
    def around(cls, path: Path | None) -> "ZooRun | None":
        """The run that this zip lies in, if any."""
        if path is None or (folder := settings_folder(path.parent)) is None:
            return None
        return cls(folder, _read(folder / "args.yml"), _read(folder / "config.yml"))

    def rules(self) -> Rules:
        try:
            given = {**(self.config.get("env_kwargs") or {}), **(self.args.get("env_kwargs") or {})}
            rules = {key: given[key] for key in ("enforce_budget", "allocation") if key in given}
            stated = len(rules) == 2 or given.get("scenario") is None
            if not stated and names_python(given["scenario"]):
                raise ValueError(f"reading {given['scenario']} would run its code")
            scenario = Scenario(**rules) if stated else load_scenario(given["scenario"], **rules)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"the rules of {self.folder.parent} cannot be read ({error}); {WAY_OUT}"
            ) from None
        return rules_of(scenario)

    def check_wrappers(self) -> None:
        for key in ("env_wrapper", "vec_env_wrapper"):
            given = self.config.get(key) or []
            for one in given if isinstance(given, list) else [given]:
                name = str(next(iter(one), "") if isinstance(one, dict) else one)
                ours = name.startswith(("aegis_", "stable_baselines3."))
                if not (ours and name.rpartition(".")[2] in _UNDERSTOOD):
                    raise ValueError(f"{self.folder.parent} was trained behind {name}; {WAY_OUT}")

    def frames(self) -> int:
        frames = self.config.get("frame_stack") or 1
        if not isinstance(frames, int) or frames < 1:
            raise ValueError(f"{self.folder / 'config.yml'}: frame_stack is {frames!r}; {WAY_OUT}")
        return frames

    def statistics(self) -> Path | None:
        """The file that the Zoo itself plays with."""
        return self.folder / "vecnormalize.pkl" if self.config.get("normalize") else None
