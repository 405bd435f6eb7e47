"""Pickle work so that it runs on a worker that has the packages but not the user's files."""

import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle


def _users_modules() -> list[ModuleType]:
    installed = (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
    found = []
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if type(module) is ModuleType else None
        ours = name.partition(".")[0] in ("aegis_gym", "aegis_agents", "__main__", "__mp_main__")
        in_a_file = isinstance(file, str) and file.endswith(".py") and Path(file).is_absolute()
        if (
            in_a_file
            and not ours
            and module.__name__ == name
            and not str(file).startswith(installed)
        ):
            found.append(module)
    return found


def packed(value: Any) -> bytes:
    """A pickle that carries the code of modules that are not installed."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _users_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
