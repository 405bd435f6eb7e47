"""Pickle a user's objects so that any worker can use them, each time as they were at first.

The user's own modules travel inside the pickle, since a cluster need not have their files. What
cannot travel so is named instead, with where to find it on a disk that the worker shares.
"""

import importlib.util
import os
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from aegis_agents.support.fingerprints import digest

_BY_FILE = "aegis_agent_"
_REGISTRY = threading.RLock()


def _load_file(name: str, file: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def import_file(file: Path) -> ModuleType:
    """Under a name of its own, so that two files called agent.py are two modules."""
    return _load_file(_BY_FILE + digest([os.fsencode(file), file.read_bytes()]), str(file))


@contextmanager
def beside(file: Path) -> Iterator[None]:
    """Let a file's neighbours be imported, also where another agent's have the same names."""
    folder = file.absolute().parent
    if str(folder) in sys.path and not _holds_libraries(folder):
        sys.path.remove(str(folder))
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()

    def is_shadowed(name: str, module: Any) -> bool:
        top = name.partition(".")[0]
        here = (folder / f"{top}.py").exists() or (folder / top / "__init__.py").exists()
        return here and not Path(module.__file__).is_relative_to(folder)

    own = [(name, one) for name, one in sys.modules.copy().items() if one and is_users(name)]
    hidden = {name: one for name, one in own if name[:2] != "__" and is_shadowed(name, one)}
    for name in hidden:
        del sys.modules[name]
    try:
        yield
    finally:
        sys.modules.update(hidden)


@cache
def _holds_libraries(folder: Path) -> bool:
    """Installers leave a .dist-info beside what they install, wherever that is."""
    return any(folder.glob("*.dist-info"))


@cache
def _installed() -> tuple[str, ...]:
    return (
        *(sysconfig.get_path(one) for one in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )


@cache
def _is_users_file(name: str, file: str) -> bool:
    path = Path(file)
    if path.suffix != ".py" or not path.is_absolute() or file.startswith(_installed()):
        return False
    depth = name.count(".") + (path.stem == "__init__")
    return not any(map(_holds_libraries, path.parents[depth : depth + 1]))


def is_users(name: object) -> bool:
    """Whether the module of this name is neither ours nor a library's."""
    if not isinstance(name, str) or name.partition(".")[0] in ("aegis_gym", "aegis_agents"):
        return False
    module = sys.modules.get(name)
    if module is None or name in ("__main__", "__mp_main__"):
        return True
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and module.__name__ == name and _is_users_file(name, file)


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
    by_file = {name: one.__file__ for name, one in sys.modules.items() if name.startswith(_BY_FILE)}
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
                _load_file(str(error.name), by_file.pop(error.name))
