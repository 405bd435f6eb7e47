"""Show progress on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Show = Callable[[int, int, str], None]
"""Takes what is done, the total and a note."""
_LINE_EVERY_S = 15.0


def progress_lines(label: str) -> Show:
    """The first state, the last, and one now and then between them."""
    started_s, printed_s, printed = time.monotonic(), -_LINE_EVERY_S, ""

    def show(done: int, total: int, note: str) -> None:
        nonlocal printed_s, printed
        elapsed_s, line = time.monotonic() - started_s, f"{label}: {done:,} of {total:,}"
        if (done == total or elapsed_s - printed_s >= _LINE_EVERY_S) and line + note != printed:
            printed_s, printed = elapsed_s, line + note
            print(f"{line} after {elapsed_s:.0f} s{f'; {note}' * bool(note)}", file=sys.stderr)
            sys.stderr.flush()

    return show


@contextmanager
def progress(label: str) -> Iterator[Show]:
    if not sys.stderr.isatty():
        yield progress_lines(label)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(label),
        bars.BarColumn(20),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        bars.TextColumn("{task.description}", markup=False),
    )
    with bars.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task("", total=None, visible=False)
        yield lambda done, total, note: bar.update(
            task, completed=done, total=total, description=note, visible=True
        )
