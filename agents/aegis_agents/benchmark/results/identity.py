"""Tell whether a result folder holds this very run, whichever processor began it."""

import json
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.marks import DOES_NOT_REPEAT
from aegis_agents.benchmark.results.folder import PRESENTATION, RUN_NAME, read_run
from aegis_agents.benchmark.results.journal import Journal
from aegis_agents.benchmark.running.episode import Key, key_of
from aegis_agents.benchmark.running.recorder import Record
from aegis_agents.support import files
from aegis_agents.support.tolerance import agree
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_gym.scenario.files import without_folders

_INPUTS = (
    "seeds",
    "digests",
    "columns",
    "further_metrics",
    "log_tasks",
    "suite",
    "system",
)


def _before_playing(facts: dict[str, Any]) -> dict[str, Any]:
    """A policy's facts, without the mark that it can get only after its last episode."""
    marks = [mark for mark in facts.get("marks", ()) if mark["label"] != DOES_NOT_REPEAT.label]
    return facts | {"marks": marks}


def _inputs(run: dict[str, Any]) -> dict[str, Any]:
    """The parts of run.json that say which run it is, apart from its trials."""
    return {
        "scenario": without_folders(run["scenario"]),
        # As text, so that every digit counts: the journal finds its episodes by these values.
        "settings": json.dumps(run["settings"]),
        "policies": {name: _before_playing(facts) for name, facts in run["policies"].items()},
        "versions": files.without_build_tags(run.get("versions") or {}),
        **{key: run.get(key) for key in _INPUTS},
    }


def _changes(stored: dict[str, Any], run: dict[str, Any]) -> list[str]:
    if changes := list(files.differences(_inputs(stored), _inputs(run))):
        return changes
    before, now = stored["trials"], run["trials"]
    return [
        f"{words} gives other values in a trial episode"
        for words in before | now
        if not agree(before.get(words), now.get(words))
    ]


def _holds_another_run(folder: Path, run: dict[str, Any]) -> bool:
    try:
        return bool(_changes(read_run(folder), run))
    except ValueError:  # It has no run yet, or it is damaged and `claim` will say so.
        return False


def default_folder(run: dict[str, Any]) -> Path:
    """The same for the same run, and another for any other. Runs that differ only in their trials
    share a digest, so the later ones get a number."""
    name = fingerprint(_inputs(run)).digest[:8]
    folder = Path("results", name)
    number = 1
    while _holds_another_run(folder, run):
        number += 1
        folder = Path("results", f"{name}-{number}")
    return folder


def _refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"{folder} holds a different run, and is left as it is; choose another --out, or draw it "
        f"with --redraw. {reason}"
    )


def _stored_run(folder: Path, run: dict[str, Any]) -> dict[str, Any]:
    """Make sure that `folder` is empty or holds this very run; what its run.json then says."""
    if not files.names_in(folder):
        files.write_json(folder / RUN_NAME, run)
        return run
    if not (folder / RUN_NAME).exists():
        raise ValueError(f"{folder} holds other files; choose an empty or new --out")
    stored = read_run(folder)
    if changes := _changes(stored, run):
        raise _refusal(folder, "What differs:\n  " + "\n  ".join(changes[:6]))
    return stored


@contextmanager
def claimed(
    folder: Path | None, run: dict[str, Any]
) -> Iterator[tuple[dict[str, Any], Journal | None]]:
    """Keep other runs out of the folder. It gives what run.json says, and the folder's journal."""
    if folder is None:
        yield run, None
        return
    with files.locked(folder):
        presentation = {key: run[key] for key in PRESENTATION}
        yield _stored_run(folder, run) | presentation, Journal(folder, run["log_tasks"])


def require_same_episodes(
    folder: Path, stored: Mapping[Key, Record], played_again: Generator[Record, None, None]
) -> None:
    with closing(played_again):
        for record in played_again:
            before = stored.get(key_of(record))
            # A real episode never repeats, so its simulated twin is compared.
            expected = before and before.get("simulated", before["metrics"])
            if expected and not agree(expected, record.get("metrics")):
                reason = f"{record['policy']} now has another result on seed {record['seed']}"
                raise _refusal(folder, reason)
