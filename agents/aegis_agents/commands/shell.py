"""Command lines that can be copied."""

import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path


def joined(words: Iterable[object]) -> str:
    """Quoted for this system's shell."""
    quote = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return quote(list(map(str, words)))


def command_line(name: str, *arguments: object) -> str:
    """The command `name` ("train" or "evaluate"), spelt the way that this one was started."""
    script = Path(sys.argv[0])
    if script.suffix == ".py":
        python = Path(sys.executable)
        python = python.relative_to(Path.cwd()) if python.is_relative_to(Path.cwd()) else python
        start = [str(python), str(script.with_name(f"{name}.py"))]
    else:
        start = [f"aegis-{name}"]
    return joined([*start, *arguments])
