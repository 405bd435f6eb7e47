"""Pickle a user's objects so that any worker can use them, each time as they were at first.

The user's own modules travel inside the pickle, since a cluster need not have their files. What
cannot travel so is named instead, with where to find it on a disk that the worker shares.
"""

import pickle
import sys
import threading
from pathlib import Path
from typing import Any

import cloudpickle

from aegis_gym.support.user_modules import FILE_MODULE_PREFIX, is_users, load_file

_REGISTRY = threading.RLock()


def _with_own_modules(value: Any) -> bytes:
    with _REGISTRY:
        skipped = {"__main__", "__mp_main__", *cloudpickle.list_registry_pickle_by_value()}
        found = list(sys.modules.items())
        modules = [one for name, one in found if one and name not in skipped and is_users(name)]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def serialise(value: Any) -> bytes:
    """Raises if `value` cannot be pickled at all."""
    try:
        pickle.loads(content := _with_own_modules(value))
    except Exception:  # A module holds a lock, an open file or the like.
        pickle.loads(content := cloudpickle.dumps(value))
    by_file = {
        name: one.__file__
        for name, one in sys.modules.items()
        if name.startswith(FILE_MODULE_PREFIX)
    }
    wanted = {name: file for name, file in by_file.items() if name.encode() in content}
    return pickle.dumps(([str(Path(one).absolute()) for one in sys.path], wanted, content))


def deserialise(package: bytes) -> Any:
    folders, by_file, content = pickle.loads(package)
    with _REGISTRY:
        sys.path += [one for one in folders if one not in sys.path and Path(one).is_dir()]
        while True:
            try:
                return pickle.loads(content)
            except ModuleNotFoundError as error:
                if error.name not in by_file or not Path(by_file[error.name]).exists():
                    raise
                load_file(str(error.name), by_file.pop(error.name))
