"""Tell what a user's word for an agent points to, and what to call it."""

import importlib
import importlib.util
import itertools
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from aegis_agents.benchmark.episode import describe
from aegis_agents.catalogue import BUILT_IN
from aegis_agents.support.fingerprints import digest


def zip_paths(text: str) -> tuple[Path, Path | None] | None:
    """The zip and the VecNormalize file of `model`, `model.zip` or `model.zip+stats.pkl`."""
    model, plus, statistics = text.partition(".zip+")
    if plus and not Path(text).exists():
        return Path(f"{model}.zip"), Path(statistics)
    if text.lower().endswith(".zip"):
        return Path(text), None
    if Path(f"{text}.zip").is_file() and not Path(text).exists():
        return Path(f"{text}.zip"), None
    return None


def factory_parts(text: str) -> tuple[str, str] | None:
    found = re.fullmatch(r"(.+):([\w.]+)", text)
    return (found[1], found[2]) if found and not Path(text).exists() else None


def _import_file(file: Path) -> ModuleType:
    """Under a name of its own, so that two files called agent.py are two modules."""
    name = f"agent_{digest([os.fsencode(file)])}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    sys.path.insert(0, str(file.parent))  # Its neighbours, as if it were run as a script.
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def import_factory(where: str, attribute: str) -> tuple[Any, list[Path]]:
    """The factory in a module or a .py file, and its source file if it has one."""
    try:
        is_file = where.endswith(".py")
        module = _import_file(Path(where).absolute()) if is_file else importlib.import_module(where)
        found: Any = module
        for part in attribute.split("."):
            found = getattr(found, part)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {where}:{attribute}: {describe(error)}") from None
    source = getattr(module, "__file__", None)
    return found, [Path(source)] if source else []


def _short_name(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        return getattr(source, "__name__", type(source).__name__)
    text = os.fspath(source)
    if paths := zip_paths(text):
        return paths[0].stem
    path = Path(text).absolute()
    return path.parent.name if path.suffix in (".json", ".safetensors") else path.resolve().name


def named(sources: Sequence[Any]) -> dict[str, Any]:
    """Each source under a short name; where two would clash, under its path or with a number."""
    sources = [one for k, one in enumerate(sources) if not any(one == o for o in sources[:k])]
    short = [_short_name(source) for source in sources]
    result: dict[str, Any] = {}
    for source, name in zip(sources, short, strict=True):
        if source not in BUILT_IN and (name in BUILT_IN or short.count(name) > 1):
            name = os.fspath(source) if isinstance(source, str | os.PathLike) else name
            numbered = itertools.chain([name], (f"{name} ({k})" for k in itertools.count(2)))
            name = next(one for one in numbered if one not in result and one not in BUILT_IN)
        result[name] = source
    return result
