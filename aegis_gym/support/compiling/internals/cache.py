"""The disk cache of compiled kernels. It holds only what our own source compiles to."""

import contextlib
import multiprocessing
import sys
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache

from aegis_gym.support.compiling.patches import is_patched


@cache
def _announce_compiling() -> None:
    if multiprocessing.parent_process() is None:  # Workers would all repeat it.
        print("aegis-gym is compiling its kernels. Later runs reuse them.", file=sys.stderr)


class KernelCache(FunctionCache):
    """A cache that cannot be read or written only costs the time of compiling."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = None
        try:
            found = None if is_patched() else super().load_overload(sig, target_context)
        except Exception:  # A file that a full disk cut short can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _announce_compiling()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        if not is_patched():
            with contextlib.suppress(Exception):  # The disk is full, or the index is damaged.
                super().save_overload(sig, data)
