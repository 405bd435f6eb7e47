"""Tell what a user's word for an agent points to, and what to call it."""

import glob
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from aegis_agents.benchmark.loading.agent import Agent
from aegis_agents.benchmark.loading.detect import zoo
from aegis_agents.benchmark.loading.detect.files import zip_paths
from aegis_agents.catalogue import (
    BUILT_IN,
    RESERVED,
    BuiltIn,
    Recipe,
    is_built_in,
    recipe_of,
    unknown_name,
)
from aegis_gym.support.user_code.modules import split_reference


class Named(NamedTuple):
    name: str
    source: Any


def exists(text: str) -> bool:
    return Path(text).exists() or Path(f"{text}.zip").is_file()


def names_built_in(text: str) -> bool:
    """Inside an `Agent`, a file always beats a built-in."""
    return text in BUILT_IN and not exists(text)


def recipe_named(text: str) -> Recipe:
    """That of a built-in's name inside an `Agent`, or of a folder from train.py."""
    return recipe_of(BuiltIn(text) if names_built_in(text) else Path(text))


def text_of(source: Any) -> str | None:
    model = source.model if isinstance(source, Agent) else source
    return os.fspath(model) if isinstance(model, str | os.PathLike) else None


def _short_name(source: Any) -> str:
    if (text := text_of(source)) is None:
        model = source.model if isinstance(source, Agent) else source
        if isinstance(model, list | tuple):
            return "models"
        return getattr(model, "__name__", type(model).__name__)
    if not Path(text).is_dir() and (paths := zip_paths(text)):
        model = paths[0].absolute()
        in_zoo = zoo.settings_folder(model.parent)
        if in_zoo is None:
            return model.stem
        is_final = model.stem == in_zoo.name
        return model.parent.name if is_final else f"{model.parent.name}/{model.stem}"
    path = Path(text).absolute()
    return path.parent.name if path.suffix in (".json", ".safetensors") else path.resolve().name


def _matches(text: str) -> list[str]:
    """The paths that a pattern stands for, in natural order; any other text is itself."""
    if exists(text) or not glob.has_magic(text):
        return [text]
    found = glob.glob(str(Path(text).expanduser()))  # noqa: PTH207 (the pattern may be absolute)
    if not (found := [one for one in found if Path(one).is_dir() or one.endswith(".zip")]):
        raise ValueError(f"no agent's folder or zip matches {text}")
    return sorted(found, key=lambda one: re.sub(r"\d+", lambda digits: digits[0].zfill(20), one))


def _runs(source: Any) -> list[Any]:
    """A list, a pattern or one source, as a list of runs."""
    if isinstance(source, list | tuple):
        return [run for one in source for run in _runs(one)]
    if is_built_in(source):
        return [BuiltIn(source)]
    if (text := text_of(source)) is None:
        return [source]
    agent = source if isinstance(source, Agent) else Agent(text)
    return [replace(agent, model=one) for one in _matches(text)]


def _identity(source: Any) -> Any:
    """The same for two spellings of one path."""
    if (text := text_of(source)) is None or isinstance(source, BuiltIn):
        return source if isinstance(source, BuiltIn) else id(source)
    return Path(text).resolve(), source.wrap, str(source.rules), source.deterministic


def named(sources: Sequence[Any] | Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each method's runs under its name. In a list, a `Named` has its own; the others get a short
    one, or where two would clash, their path or a number."""
    if isinstance(sources, Mapping):
        sources = [Named(name, source) for name, source in sources.items()]
    methods: dict[Any, list[Any]] = {}
    for source in sources:
        if isinstance(source, Named):
            if not isinstance(source.name, str) or not source.name.strip():
                raise ValueError(f"a policy's name must be text, got {source.name!r}")
            methods.setdefault(Named(source.name, None), []).extend(_runs(source.source))
        elif isinstance(source, list | tuple):
            methods[id(source)] = _runs(source)
        else:
            methods |= {_identity(run): [run] for run in _runs(source)}
    if not all(methods.values()):
        raise ValueError("a list of runs is empty")
    fixed = [key.name for key in methods if isinstance(key, Named)]
    taken = {*fixed, *RESERVED, *(key for key in methods if isinstance(key, BuiltIn))}
    short = {key: _short_name(runs[0]) for key, runs in methods.items()}
    loose = [name for key, name in short.items() if not isinstance(key, Named | BuiltIn)]
    result: dict[str, list[Any]] = {}
    for key, runs in methods.items():
        if len({_identity(run) for run in runs}) < len(runs):
            raise ValueError(f"{text_of(runs[-1]) or short[key]} is among a method's runs twice")
        if isinstance(key, Named):
            name, is_itself = key.name, runs == [key.name]
            if (name in RESERVED or name in methods) and not is_itself:
                raise ValueError(f"{name!r} is the name of a built-in policy; choose another")
        elif isinstance(key, BuiltIn):
            name = key
        elif (name := short[key]) in taken or loose.count(name) > 1:
            name = text_of(runs[0]) or name
            name = f"./{name}" if name in BUILT_IN and exists(name) else name
            numbered = itertools.chain([name], (f"{name} ({k})" for k in itertools.count(2)))
            name = next(one for one in numbered if one not in result and one not in taken)
        result[str(name)] = runs
    return result


def from_words(policies: Sequence[str], agents: Sequence[str], deterministic: bool) -> list[Any]:
    """The sources that the command line names. In `agents`, a file always beats a built-in."""
    sources: list[Any] = []
    for word in policies:
        if word not in BUILT_IN and not exists(word) and not split_reference(word):
            raise unknown_name(word)
        sources.append(BuiltIn(word) if word in BUILT_IN else word)
    for word in agents:
        name, equals, text = word.partition("=")
        is_named = equals and not exists(word.partition(".zip+")[0]) and not glob.glob(word)  # noqa: PTH207
        is_named = is_named and not ((parts := split_reference(word)) and exists(parts[0]))
        text = text if is_named else word
        source: Any = Agent(text, deterministic=deterministic)
        if names_built_in(text) and deterministic:
            source = BuiltIn(text)
        sources.append(Named(name, source) if is_named else source)
    return sources
