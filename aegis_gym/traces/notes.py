"""Account for everything in a file that did not become a sample as it stood."""

from collections import Counter
from collections.abc import Mapping

_MAX_FILES_LISTED = 5
_MAX_SUMMED_NOTES = 15


class TooLittleDataError(ValueError):
    """The file is sound, but has nothing to replay. Beside other files, it is only left out."""


class Notes:
    """What the reader did with one file."""

    def __init__(self, *notes: str) -> None:
        self.counts: Counter[str] = Counter(notes)
        self.totals: Counter[str] = Counter()
        """For notes of the form "{} of {}"."""
        self._examples: dict[str, str] = {}
        self.units: list[str] = []
        """Each unit that it took, and why."""
        self.row_word = "line"
        """What the number of a row counts in this file."""

    def add(self, note: str, count: int = 1, line: int | None = None, text: str = "") -> None:
        """`note` may have {} for the count. The first line with it is kept as an example."""
        if count:
            self.counts[note] += int(count)
        if count and line is not None:
            row = f"{self.row_word} {line}"
            self._examples.setdefault(note, f"{row}: {text!r:.40}" if text else row)

    def add_share(self, note: str, count: int, total: int, example: str) -> None:
        self.add(note, count)
        self.totals[note], self._examples[note] = total, example

    def took_unit(self, what: str, unit: str, reason: str) -> None:
        self.units.append(f"{what} in {unit}, {reason}")

    def example(self, note: str) -> str:
        return self._examples.get(note, "")

    def lines(self) -> list[str]:
        return [_line(note, self, self.example(note)) for note in self.counts]


def _line(note: str, notes: Notes, example: str) -> str:
    text = note.replace("{}", str(notes.counts[note]), 1).replace("{}", str(notes.totals[note]), 1)
    return f"{text} ({example})" if example else text


def report(files: Mapping[str, list[Notes]]) -> list[str]:
    """A line for each file with notes. For many files, a line for each kind of note instead."""
    lines = {name: [line for one in some for line in one.lines()] for name, some in files.items()}
    noted = {name: "; ".join(some) for name, some in lines.items() if some}
    if len(noted) <= _MAX_FILES_LISTED:
        return [f"{name}: {text}" for name, text in noted.items()]
    overall, in_files, first = Notes(), Counter[str](), dict[str, str]()
    for name, some in files.items():
        for notes in some:
            overall.counts.update(notes.counts)
            overall.totals.update(notes.totals)
            in_files.update(notes.counts.keys())
            for note in notes.counts:
                first.setdefault(note, f"first in {name}, {notes.example(note)}".strip(", "))
    summed = [
        f"in {count} of {len(files)} files: {_line(note, overall, first[note])}"
        for note, count in in_files.most_common(_MAX_SUMMED_NOTES)
    ]
    if (further := len(in_files) - len(summed)) > 0:
        summed.append(f"and {further} further kind(s) of note; read fewer files to see them")
    return summed
