"""What both commands share: a progress bar, and command lines that can be copied."""

import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
)


def command_line(name: str, *arguments: object) -> str:
    """The command `name` ("train" or "evaluate"), spelt the way that this one was started."""
    script = Path(sys.argv[0])
    if script.suffix == ".py":
        python = Path(sys.executable)
        python = python.relative_to(Path.cwd()) if python.is_relative_to(Path.cwd()) else python
        start = [str(python), str(script.with_name(f"{name}.py"))]
    else:
        start = [f"aegis-{name}"]
    return shlex.join([*start, *map(str, arguments)])


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int, str], None]]:
    """Yields `show(done, total, note)`. The bar goes to standard error."""
    columns = (
        TextColumn(label),
        BarColumn(20),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task("", total=None, visible=False)
        yield lambda done, total, note: bar.update(
            task, completed=done, total=total, description=note, visible=True
        )
