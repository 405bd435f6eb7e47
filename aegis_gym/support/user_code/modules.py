"""Import a user's own Python files, and tell them from installed libraries."""

import glob
import importlib
import importlib.util
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

from aegis_gym.support.digests import digest
from aegis_gym.support.user_code.errors import describe

FILE_MODULE_PREFIX = "aegis_agent_"
"""How the name of a module starts if it was imported by its path."""
_INSTALL_PATHS = ("stdlib", "platstdlib", "purelib", "platlib")


def project_folder() -> Path | None:
    """The working folder, unless it holds so much that it cannot be one project."""
    folder = Path.cwd()
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (`Path.home` raises if there is none)
    return None if folder in (folder.parent, home) else folder


def path_within(path: PurePath, folder: Path | None) -> str | None:
    """The path from the folder on, if it lies in it. It may be a pattern, as a trace's is."""
    for start in (folder, glob.escape(str(folder))) if folder else ():
        if path.is_relative_to(start):
            return path.relative_to(start).as_posix()
    return None


def has_py_suffix(text: str) -> bool:
    return text.lower().endswith(".py")


def load_file(name: str, file: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file, loader=SourceFileLoader(name, file))
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        # Python's cache of bytecode misses an edit that keeps the file's size and its second.
        exec(compile(Path(file).read_bytes(), file, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module


def import_file(file: Path) -> ModuleType:
    """Import it under a name of its own, so that two files called agent.py are two modules."""
    name = FILE_MODULE_PREFIX + digest([os.fsencode(file), file.read_bytes()])
    return load_file(name, str(file))


def split_reference(text: str) -> tuple[str, str] | None:
    """The two parts of `file.py:name` or `module:name`; None for any other text."""
    found = re.fullmatch(r"(.+):([\w.]+)", text)
    return (found[1], found[2]) if found and not Path(text).exists() else None


def import_reference(where: str, attribute: str) -> tuple[Any, Path | None]:
    """An object from a module or a .py file, and that file if there is one."""
    if "" not in sys.path:
        sys.path.append("")  # The user's own modules, as `python -m` would find them.
    try:
        if has_py_suffix(where):
            with beside(Path(where)):
                module = import_file(Path(where).absolute())
        else:
            module = importlib.import_module(where)
        found: Any = module
        for part in attribute.split("."):
            found = getattr(found, part)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {where}:{attribute}: {describe(error)}") from None
    source = getattr(module, "__file__", None)
    return found, Path(source) if source else None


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
        return here and not Path(module.__file__ or next(iter(module.__path__))).is_relative_to(
            folder
        )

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
def _installed() -> tuple[Path, ...]:
    """The folders of Python and of its libraries. On Windows, `site` also lists the root of the
    environment, which may be the user's own folder."""
    roots = set(map(Path, site.PREFIXES))
    sites = map(Path, (*site.getsitepackages(), site.getusersitepackages()))
    folders = [Path(sysconfig.get_path(name)) for name in _INSTALL_PATHS]
    folders += [folder for folder in sites if folder not in roots]
    return tuple(folders)


@cache
def is_users_file(name: str, file: str) -> bool:
    path = Path(file)
    if not has_py_suffix(file) or not path.is_absolute():
        return False
    if any(path.is_relative_to(folder) for folder in _installed()):
        return False
    depth = name.count(".") + (path.stem == "__init__")
    return not any(map(_holds_libraries, path.parents[depth : depth + 1]))


def is_users_folder(folder: str) -> bool:
    """Whether a module in this folder would be the user's."""
    return is_users_file("module", str(Path(folder, "module.py")))


def is_ours(module_name: str) -> bool:
    return module_name.partition(".")[0] in ("aegis_gym", "aegis_agents")


def is_users_module(module: object) -> bool:
    """Whether it is neither ours nor a library's. It may be a copy of an imported module."""
    if type(module) is not ModuleType:
        return False
    name, file = module.__name__, vars(module).get("__file__")
    if is_ours(name):
        return False
    if file is None:  # A folder with no __init__.py.
        folders = list(vars(module).get("__path__", ()))
        files = [str(Path(folder, "__init__.py").absolute()) for folder in folders]
        return bool(files) and all(is_users_file(name, one) for one in files)
    return isinstance(file, str) and is_users_file(name, file)


def is_users(name: object) -> bool:
    """The same for the module of this name. One that is not imported counts as the user's."""
    if not isinstance(name, str) or is_ours(name):
        return False
    module = sys.modules.get(name)
    if module is None or name in ("__main__", "__mp_main__"):
        return True
    return is_users_module(module) and module.__name__ == name


def is_users_function(function: FunctionType) -> bool:
    """It goes by the function's globals. A decorator can copy its `__module__` from a library."""
    name = function.__globals__.get("__name__")
    return not isinstance(name, str) or is_users(name)
