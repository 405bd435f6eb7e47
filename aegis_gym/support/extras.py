"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'{module} is not installed. In your clone of aegis-gym, run: pip install ".[{extra}]"',
            name=module,
        ) from error
