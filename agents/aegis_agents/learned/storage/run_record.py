"""training.json: which run a folder holds, so that `--resume` goes on with that very run."""

import warnings
from pathlib import Path
from typing import Any

from aegis_agents.learned.kinds import KINDS
from aegis_agents.support import files
from aegis_agents.support.fingerprints import (
    EARLIER_DIGESTS,
    data_digest,
    function_digests,
    trial_digest,
)
from aegis_agents.support.tolerance import agree
from aegis_agents.support.user_objects.recognising import DigestKind
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.files import upgraded, without_folders
from aegis_gym.support.digests import digest
from aegis_gym.traces.cache import data_of

FORMAT_VERSION = 8
"""Before version 5, the digests covered computed numbers, so they held only on one processor.
Before version 6, they held only in one version of Python, and perhaps only in one folder."""
PYTHON_CALL = "aegis_agents.train(...)"
"""The command of a run that was started from Python."""
RUN_RECORD_NAME = "training.json"


def write_run_record(folder: Path, identity: dict[str, Any], steps: int, command: str) -> None:
    record = {"format_version": FORMAT_VERSION, "run": identity, "steps": steps, "command": command}
    files.write_json(folder / RUN_RECORD_NAME, record)


def read_run_record(folder: Path) -> dict[str, Any] | None:
    """The record of any version, with all that today's has; None if the folder has none."""
    if not (folder / RUN_RECORD_NAME).exists():
        return None
    required = {"run": dict, "steps": int, "command": str}
    stored = files.read_json(folder / RUN_RECORD_NAME, FORMAT_VERSION, required)
    run = stored["run"]
    if stored["format_version"] == 1 and run.get("kind") in KINDS:  # It could set none of these.
        run |= {"hyperparameters": KINDS[run["kind"]].hyperparameters, "varied": []}
    if isinstance(run.get("scenario"), dict):
        run["scenario"] = upgraded(run["scenario"])
    return stored


def _earlier_data_digest(scenario: Scenario) -> str:
    """What version 4 stored as `scenario_data`. With no functions, versions 1 to 3 did too."""
    parts = [data.tobytes() for data in data_of(scenario)]
    for field, code in function_digests(scenario, DigestKind.ALL_DIGITS).items():
        parts.append(f"{field} {code}".encode())
    if scenario.functions:
        parts.append(trial_digest(scenario).encode())
    return digest(parts)


def _inputs(run: dict[str, Any]) -> dict[str, Any]:
    """All but the trial. The traces count by their contents, so their folder is left out too."""
    inputs = {key: value for key, value in run.items() if key != "trial"}
    if isinstance(run.get("scenario"), dict):
        inputs["scenario"] = without_folders(run["scenario"])
    return inputs


def _changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    if changes := list(files.differences(_inputs(before), _inputs(now))):
        return changes
    if not agree(before.get("trial"), now["trial"]):
        return ["your functions give other values in a trial"]
    return []


def _comparable(stored: dict[str, Any], identity: dict[str, Any], scenario: Scenario) -> Any:
    """The stored run, with today's digests wherever its own cannot show a change.
    `warn_if_unchecked` says what they leave in doubt."""
    run = stored["run"]
    version = stored["format_version"]
    if version >= 6:
        return run
    keys = ["functions"]
    if version < 5:
        keys += ["scenario_data", "trial"]
    elif run.get("scenario_data") == data_digest(scenario, run.get("functions") or {}):
        keys += ["scenario_data"]  # The traces are the same.
    return run | {key: identity[key] for key in keys}


def _way_to_go_on(first_command: str, command: str) -> str:
    if first_command == PYTHON_CALL:
        return "call aegis_agents.train with its first arguments and resume=True"
    return "try again" if first_command == command else f"run: {first_command} --resume"


def require_same_run(
    folder: Path, stored: dict[str, Any], identity: dict[str, Any], scenario: Scenario, command: str
) -> None:
    """Raises unless the `stored` record is of the run with this identity and this scenario."""
    if changes := _changes(_comparable(stored, identity, scenario), identity):
        raise ValueError(
            f"{folder} holds a different run ({'; '.join(changes[:3])}). To start a new run, "
            "choose another --out. To go on with this one, undo any change to its scenario, traces "
            f"and functions, and {_way_to_go_on(stored['command'], command)}"
        )


def warn_if_unchecked(folder: Path, scenario: Scenario) -> None:
    """Warn if `folder` holds an earlier release's run, whose traces and functions may differ."""
    stored = read_run_record(folder)
    if stored is None or stored["format_version"] >= 6:
        return
    if stored["format_version"] == 5:
        what = "functions"
        matches = stored["run"].get("functions") == function_digests(scenario, DigestKind.BYTECODE)
    else:
        what = "traces and functions"
        matches = stored["run"].get("scenario_data") == _earlier_data_digest(scenario)
    if not matches:
        warnings.warn(
            f"{folder} is from an earlier release, and its digest of your {what} does not match. "
            f"{EARLIER_DIGESTS}, so we cannot check them. If you have changed them, stop and start "
            "a new run",
            stacklevel=1,
        )
