"""Account for everything in a file that did not become a sample as it stood."""

from collections import Counter


class Notes:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, note: str, count: int = 1, line: int | None = None, text: str = "") -> None:
        """`note` may have {} for the count. The first line with it is kept as an example."""
        if count:
            self._counts[note] += int(count)
        if count and line is not None:
            self._examples.setdefault(note, f" (line {line}{f': {text!r:.40}' * bool(text)})")

    def lines(self) -> list[str]:
        counts = self._counts.items()
        return [note.replace("{}", str(n), 1) + self._examples.get(note, "") for note, n in counts]
