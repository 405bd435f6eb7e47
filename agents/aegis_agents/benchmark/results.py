"""A result folder: run.json, episodes.csv, and the journal that lets a run go on."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from io import StringIO
from pathlib import Path
from typing import Any

import pandas as pd

from aegis_agents.benchmark.episode import KEY, Record, key_of
from aegis_agents.support import files
from aegis_agents.support.escaping import csv_text
from aegis_agents.support.populations import MAIN_SETTING
from aegis_gym.scenario.limits import MAX_TRACE_BYTES
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.support.text import read_text

FORMAT_VERSION = 1
RUN_NAME, EPISODES_NAME, JOURNAL_NAME = "run.json", "episodes.csv", "journal.jsonl"
IDENTITY = {"scenario": dict, "settings": list, "seeds": dict, "policies": dict, "digests": dict}
"""The parts of run.json that say which run it is."""
_RECORD_FIELDS = {*KEY, "metrics", "decision_ms", "stress", "slot_tir", "slot_budget"}

Setting = tuple[int, str]


@dataclass(frozen=True)
class Results:
    run: dict[str, Any]
    episodes: pd.DataFrame
    records: list[Record]
    """The episodes again, with their per-slot series and decision times."""

    @cached_property
    def policies(self) -> list[str]:
        """Those with any finished episode, the ones that keep the budget first."""
        finished = set(self.episodes["policy"])
        names = [name for name in self.run["policies"] if name in finished]
        return sorted(
            names, key=lambda name: ("keeps", "ignores", "bound").index(self.budget(name))
        )

    @cached_property
    def settings(self) -> list[Setting]:
        return [(n_users, resources) for n_users, resources in self.run["settings"]]

    @property
    def main_setting(self) -> Setting:
        return MAIN_SETTING if MAIN_SETTING in self.settings else self.settings[0]

    def budget(self, policy: str) -> str:
        """ "keeps" or "ignores" the risk budget, or is a "bound"."""
        return self.run["policies"][policy]["budget"]


def episodes_of(records: list[Record]) -> pd.DataFrame:
    rows = [(*key_of(record), *(record["metrics"][key] for key in METRICS)) for record in records]
    return pd.DataFrame(rows, columns=[*KEY, *METRICS]).astype(dict.fromkeys(METRICS, float))


def _read_run(folder: Path) -> dict[str, Any]:
    if not (folder / RUN_NAME).exists():
        raise ValueError(f"{folder} has no {RUN_NAME}; it is not a result folder")
    run = files.read_json(folder / RUN_NAME, FORMAT_VERSION, IDENTITY)
    try:
        sound = (
            all(one["budget"] in ("keeps", "ignores", "bound") for one in run["policies"].values())
            and all(isinstance(n, int) and isinstance(r, str) for n, r in run["settings"])
            and run["seeds"]["count"] > 0
            and run["seeds"]["first"] >= 0
            and run["settings"]
        )
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise ValueError(f"{folder / RUN_NAME} is damaged: check policies, settings and seeds")
    return run


def read_journal(folder: Path) -> list[Record]:
    """The finished episodes. A line that a kill cut short is passed over, and so played again."""
    records = {}
    if (folder / JOURNAL_NAME).exists():
        with (folder / JOURNAL_NAME).open("rb") as lines:
            for line in lines:
                try:
                    record = json.loads(line)
                except ValueError:
                    continue
                if isinstance(record, dict) and record.keys() >= _RECORD_FIELDS:
                    records[key_of(record)] = record
    return list(records.values())


@contextmanager
def journal(folder: Path) -> Iterator[Callable[[Record], None]]:
    """Yields a function that adds one finished episode."""
    with (folder / JOURNAL_NAME).open("ab", buffering=0) as file:

        def add(record: Record) -> None:
            # The line break comes first, so that it also ends a line that was cut short.
            file.write(b"\n" + json.dumps(record, separators=(",", ":")).encode())

        yield add


def claim(folder: Path, run: dict[str, Any]) -> None:
    """Make sure that `folder` is empty or holds this very run."""
    if not files.names_in(folder):
        files.write_json(folder / RUN_NAME, run)
        return
    if not (folder / RUN_NAME).exists():
        raise ValueError(f"{folder} holds other files; choose an empty or new --out")
    stored = _read_run(folder)
    old, new = ({key: one[key] for key in IDENTITY} for one in (stored, run))
    changes = list(files.differences(old, new))
    if changes:
        raise ValueError(
            f"{folder} holds a different run, and is left as it is; choose another --out. "
            "What differs:\n  " + "\n  ".join(changes[:6])
        )


def write(folder: Path, results: Results) -> None:
    table = results.episodes.assign(policy=results.episodes["policy"].map(csv_text))
    files.write_atomically(folder / EPISODES_NAME, table.to_csv(index=False, lineterminator="\n"))
    files.write_json(folder / RUN_NAME, results.run)


def _read_episodes(path: Path, run: dict[str, Any]) -> pd.DataFrame:
    names = {csv_text(name): name for name in run["policies"]}
    try:
        text = StringIO(read_text(path, MAX_TRACE_BYTES))
        table = pd.read_csv(text, dtype=str, na_filter=False)[[*KEY, *METRICS]]
        table = table.astype({"n_users": int, "seed": int})
        for key in METRICS:  # Python's float reads back every digit.
            table[key] = [float(cell or "nan") for cell in table[key]]
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"{path} is not as evaluate.py wrote it ({error}); move it away to draw from "
            f"{JOURNAL_NAME} instead"
        ) from None
    known = table["policy"].isin(names) & ~table.duplicated(list(KEY))
    known &= table.set_index(["n_users", "resources"]).index.isin([*map(tuple, run["settings"])])
    if not known.all():
        raise ValueError(f"{path}: row {known.idxmin() + 1} is repeated, or not of this run")
    return table.assign(policy=table["policy"].map(names))


def read(folder: Path) -> Results:
    """The results in a folder, also of a run that was interrupted."""
    run, records = _read_run(folder), read_journal(folder)
    if not (folder / EPISODES_NAME).exists():
        return Results(run, episodes_of(records), records)
    episodes = _read_episodes(folder / EPISODES_NAME, run)
    return Results(run, episodes, records)
