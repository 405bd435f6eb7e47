"""training.json: which run a folder holds, so that `--resume` goes on with that very run."""

from pathlib import Path
from typing import Any

from aegis_agents.learned.kinds import KINDS
from aegis_agents.support import files
from aegis_gym.scenario.files import upgraded

FORMAT_VERSION = 4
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
