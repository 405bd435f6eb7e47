"""Copy and pickle an object that holds addresses, compiled code or arrays that kernels write."""

from typing import Any, ClassVar

import numpy as np


class Rebinding:
    """A copy leaves out the attributes in `_NOT_COPIED`, and `_bind` makes them anew."""

    _NOT_COPIED: ClassVar[tuple[str, ...]] = ()

    def _bind(self) -> None:
        """Call it at the end of `__init__` too."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._NOT_COPIED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            # joblib hands over read-only arrays that are mapped from a file.
            setattr(self, name, np.array(value) if isinstance(value, np.ndarray) else value)
        self._bind()
