"""training.json: which run a folder holds, so that `--resume` goes on with that very run."""

import warnings
from pathlib import Path
from typing import Any

from aegis_agents.learned.kinds import KINDS
from aegis_agents.support import files
from aegis_agents.support.fingerprints import function_digests, trial_digest
from aegis_agents.support.tolerance import agree
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.files import upgraded, without_folders
from aegis_gym.support.digests import digest
from aegis_gym.traces.cache import data_of

FORMAT_VERSION = 5
"""Before version 5, the digests covered computed numbers, so they held only on one processor."""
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
    for field, code in function_digests(scenario, all_digits=True).items():
        parts.append(f"{field} {code}".encode())
    if scenario.functions:
        parts.append(trial_digest(scenario).encode())
    return digest(parts)


def _checkable_functions(stored: dict[str, Any], scenario: Scenario) -> dict[str, str]:
    """The digests of an earlier record that are the same on every processor. They are those of
    version 4 for the functions that hold no number with many digits."""
    digests = stored["run"].get("functions")
    if stored["format_version"] < 4 or not isinstance(digests, dict):
        return {}
    rounded = function_digests(scenario)
    exact = function_digests(scenario, all_digits=True)
    return {
        field: code for field, code in digests.items() if rounded.get(field) == exact.get(field)
    }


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


def require_same_run(
    folder: Path, stored: dict[str, Any], identity: dict[str, Any], scenario: Scenario
) -> None:
    """Raises unless the `stored` record is of the run with this identity and this scenario."""
    before = stored["run"]
    if stored["format_version"] < 5:  # `warn_if_unchecked` compares what it can of these.
        before = before | {
            "scenario_data": identity["scenario_data"],
            "functions": identity["functions"] | _checkable_functions(stored, scenario),
            "trial": identity["trial"],
        }
    if changes := _changes(before, identity):
        raise ValueError(
            f"{folder} holds a different run ({'; '.join(changes[:3])}). Choose another "
            f"--out, or go on with it: {stored['command']} --resume"
        )


def warn_if_unchecked(folder: Path, scenario: Scenario) -> None:
    """Warn if `folder` holds an earlier release's run, whose traces and functions may differ."""
    stored = read_run_record(folder)
    if stored is None or stored["format_version"] >= 5:
        return
    if stored["run"].get("scenario_data") != _earlier_data_digest(scenario):
        warnings.warn(
            f"{folder} is from an earlier release, and its digest of your traces and functions "
            "does not match. That can be due to the release or to another processor, so we cannot "
            "check them. If you have changed them, stop and start a new run",
            stacklevel=1,
        )
