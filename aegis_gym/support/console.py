"""How every command reports bad input, warnings and Ctrl-C: plainly, with no traceback."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"note: {message}".replace("\n", "\n      "), file=sys.stderr)


@contextmanager
def plain_messages(after_interrupt: str = "") -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name that the terminal lacks must not stop it.
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except KeyboardInterrupt:
        print(f"\nInterrupted. {after_interrupt}", file=sys.stderr)
        raise SystemExit(130) from None
    except (ValueError, OSError, ModuleNotFoundError, MemoryError) as error:
        print(f"error: {str(error) or type(error).__name__}", file=sys.stderr)
        raise SystemExit(2) from None
