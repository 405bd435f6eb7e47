"""Turn whatever names a policy (a name, a path, a factory, an object) into a `Contestant`."""

import contextlib
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.loading import sources
from aegis_agents.benchmark.loading.agent import WAY_OUT, Agent, merged_agent
from aegis_agents.benchmark.loading.detect.files import zip_paths
from aegis_agents.benchmark.loading.factories import checked_factory
from aegis_agents.benchmark.loading.models import enter_model
from aegis_agents.benchmark.loading.our_policies import enter_bound, enter_our_policy
from aegis_agents.benchmark.running.predicting import owner_of_predict
from aegis_agents.benchmark.settings import Setting
from aegis_agents.catalogue import BuiltIn, is_a_bound, recipe_of
from aegis_agents.learned.storage.curve import read_log
from aegis_gym.scenario import Scenario
from aegis_gym.support.user_code.modules import (
    beside,
    has_py_suffix,
    import_reference,
    split_reference,
)


def _has_predict(source: Any) -> bool:
    return hasattr(owner_of_predict(source), "predict")


def _enter_reference(contestant: Contestant, agent: Agent, where: str, attribute: str) -> None:
    with beside(Path(where)) if has_py_suffix(where) else contextlib.nullcontext():
        found, file = import_reference(where, attribute)
        contents = file.read_bytes() if file else b""
        contestant.fingerprints.append(contents.replace(b"\r\n", b"\n"))  # As git may change them.
        if isinstance(found, Agent):
            _enter_agent(contestant, merged_agent(contestant.name, agent, found))
        elif _has_predict(found) and not isinstance(found, type):  # A class is a factory.
            _enter_agent(contestant, replace(agent, model=found))
        else:
            enter_model(contestant, replace(agent, model=checked_factory(contestant, found)))


def _enter_name_or_folder(contestant: Contestant, agent: Agent, text: str) -> None:
    """A built-in's name inside an `Agent`, or a folder from train.py."""
    contestant.source = text  # It may have come from an `Agent` in a file.
    recipe = sources.recipe_named(text)
    if agent.per_user and not recipe.decides_alone:
        raise ValueError(f"{contestant.name} decides for all users at once; leave out per_user")
    contestant.log = () if sources.names_built_in(text) else read_log(Path(text))
    if agent.wrap is None:
        enter_our_policy(contestant, recipe, agent)
    else:
        contestant.refuse_swept_beyond(
            (), "runs through wrappers; make it in a factory, and sweep that"
        )
        contestant.fingerprints.append(recipe.fingerprint.encode())
        enter_model(contestant, replace(agent, model=recipe))


def _enter_agent(contestant: Contestant, agent: Agent) -> None:
    text = sources.text_of(agent)
    if text is None:
        contestant.refuse_swept_beyond(())
        enter_model(contestant, agent)
        return
    if "" not in sys.path:
        sys.path.append("")  # The user's own modules, as `python -m` would find them.
    if paths := zip_paths(text):
        contestant.refuse_swept_beyond(())
        with beside(paths[0]):
            enter_model(contestant, agent)
    elif reference := split_reference(text):
        _enter_reference(contestant, agent, *reference)
    else:
        _enter_name_or_folder(contestant, agent, text)


def load_contestant(
    name: str,
    run: int,
    source: Any,
    scenarios: Mapping[Setting, Scenario],
    parameters: Mapping[Setting, Mapping[str, Any]],
    may_skip: bool,
) -> Contestant:
    """Raises `ValueError` now if the policy cannot be loaded or does not fit a setting. With
    `may_skip`, it is enough that it fits one setting."""
    agent = source if isinstance(source, Agent) else Agent(source)
    text = sources.text_of(agent)
    words = type(agent.model).__name__ if text is None else str(text)
    contestant = Contestant(name, run, words, scenarios, parameters)
    if is_a_bound(source):
        enter_bound(contestant, source)
    elif isinstance(source, BuiltIn):
        enter_our_policy(contestant, recipe_of(source), None)
    elif text is not None or isinstance(source, Agent) or _has_predict(source):
        _enter_agent(contestant, agent)
    elif callable(source):
        enter_model(contestant, Agent(checked_factory(contestant, source)))
    else:
        raise ValueError(
            f"{name} is neither a name, a path, a factory nor an object with predict; {WAY_OUT}"
        )
    if contestant.misfits and not (may_skip and contestant.players):
        raise contestant.misfits[0]
    return contestant
