"""What a folder keeps of each episode as it ends, so that a stopped run can go on."""

import gzip
import json
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from aegis_agents.benchmark.running.episode import KEY, Key, key_of
from aegis_agents.benchmark.running.recorder import Record
from aegis_agents.support import files
from aegis_agents.support.escaping import csv_row
from aegis_gym.support.digests import digest

JOURNAL_NAME, TASKS_NAME, _PARTS_NAME = "journal.jsonl", "tasks.csv.gz", "task-parts"
_RECORD_FIELDS = {*KEY, "metrics", "decision_ms", "stress", "slot_tir", "slot_budget"}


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


class Journal:
    """With `log_tasks`, each episode's rows lie in a file of their own until all are there."""

    def __init__(self, folder: Path, log_tasks: bool) -> None:
        self.folder = folder
        self._log_tasks = log_tasks

    def _part(self, key: Key) -> Path:
        return self.folder / _PARTS_NAME / f"{digest([json.dumps(key).encode()])}.gz"

    def finished(self, keys: Sequence[Key]) -> dict[Key, Record]:
        found = {key_of(record): record for record in read_journal(self.folder)}
        records = {key: found[key] for key in keys if key in found}
        joined = (self.folder / TASKS_NAME).exists() and not (self.folder / _PARTS_NAME).exists()
        if self._log_tasks and not (joined and len(records) == len(keys)):
            return {key: one for key, one in records.items() if self._part(key).exists()}
        return records

    def add(self, record: Record) -> None:
        if self._log_tasks:
            (self.folder / _PARTS_NAME).mkdir(exist_ok=True)
            files.write_atomically(self._part(key_of(record)), record.pop("tasks", b""))
        with (self.folder / JOURNAL_NAME).open("a+b", buffering=0) as file:
            file.seek(max(file.tell() - 1, 0))
            start = b"" if file.read(1) in (b"", b"\n") else b"\n"  # A line that was cut short.
            file.write(start + json.dumps(record, separators=(",", ":")).encode() + b"\n")

    def join_tasks(self, keys: Sequence[Key], columns: Iterable[str], whole: bool) -> None:
        """Gzip files laid end to end are one."""
        if not (self.folder / _PARTS_NAME).exists():
            return
        header = csv_row([*KEY, "run", *columns]) + "\n"
        with files.atomic_file(self.folder / TASKS_NAME) as file:
            file.write(gzip.compress(header.encode(), mtime=0))
            for key in keys:
                file.write(self._part(key).read_bytes())
        if whole:
            shutil.rmtree(self.folder / _PARTS_NAME)
