"""Decide what to do about the layers that a live model was trained behind."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aegis_agents.benchmark.loading.agent import Agent, models_of
from aegis_agents.benchmark.loading.detect.model import Sb3Model, setup_of
from aegis_agents.benchmark.loading.detect.spaces import Reading
from aegis_agents.benchmark.marks import Mark, unknown_setup
from aegis_agents.benchmark.running.rollout import wrapped_copy
from aegis_agents.policy import KEEPS_BUDGET
from aegis_agents.support.fingerprints import scenario_facts
from aegis_agents.support.user_objects.seeding import reachable
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

if TYPE_CHECKING:
    from aegis_agents.benchmark.loading.detect.sb3_setup import TrainingSetup


class OwnMasks(gym.Wrapper[Any, Any, Any, Any]):
    """The user's `ActionMasker` again, around the environment of the evaluation."""

    def __init__(self, env: gym.Env[Any, Any], mask: Callable[[Any], Any]) -> None:
        super().__init__(env)
        self._mask = mask

    def action_masks(self) -> Any:
        return self._mask(self.env)


def masker_for(
    mask: Callable[[Any], Any], reading: Reading, scenario: Scenario
) -> Callable[[Any], Any] | None:
    """The wrapper that applies the user's mask function again, or None if it cannot work here."""
    holds_an_environment = any(isinstance(held, gym.Env) for held in reachable(mask))
    if reading.is_per_user or holds_an_environment:  # It would give that environment's masks.
        return None
    masker = partial(OwnMasks, mask=mask)
    try:
        with wrapped_copy(scenario, reading.form, (*reading.wrappers.values(), masker)) as env:
            env.reset(seed=FIRST_TRAINING_SEED)
            env.action_masks()
    except Exception:  # It needs a wrapper that is not there.
        return None
    return masker


def has_own_masks(said: Agent) -> bool:
    return any(setup and setup.mask for setup in map(setup_of, models_of(said)))


def agent_line(setup: "TrainingSetup") -> str:
    """The call that states this setup."""
    rules = dict(setup.rules or KEEPS_BUDGET)
    if setup.per_user:  # We apply the layers that we know, and its `wrap` takes no others.
        needs_wrap = setup.rules is None or any(layer.kind != "rebuilt" for layer in setup.layers)
        wrap = "wrap=your_pettingzoo_wrappers, " * needs_wrap
        reward = f'reward="{setup.reward}", ' if needs_wrap and setup.reward else ""
        return f"aegis_agents.Agent(model, per_user=True, {wrap}{reward}rules={rules})"
    wrapped = "env"
    batched = False
    for layer in setup.layers:
        if layer.batched and not batched:
            wrapped, batched = f"DummyVecEnv([lambda: {wrapped}])", True
        if layer.kind == "subclass":
            wrapped = f"{layer.name}AsWrapper({wrapped})"
        elif layer.kind == "mask":
            wrapped = f"{layer.name}({wrapped}, mask_function)"
        else:
            wrapped = f"{layer.name}({wrapped})"
    return f"aegis_agents.Agent(model, wrap=lambda env: {wrapped}, rules={rules})"


def refuse_changing_layers(name: str, setup: "TrainingSetup") -> None:
    if changing := [layer.name for layer in setup.layers if layer.kind == "changing"]:
        raise ValueError(
            f"{name} was trained behind {', '.join(changing)}, which changes what it sees or does. "
            f"Pass it with its wrappers and their arguments, as in {agent_line(setup)}"
        )


def warn_and_mark(name: str, difference: str, advice: str) -> Mark:
    mark = unknown_setup(difference)
    warnings.warn(f"{name} {mark.text}. {advice}", stacklevel=1)
    return mark


def marks_for_layers(name: str, setup: "TrainingSetup", without_mask: bool) -> list[Mark]:
    """Warn of the layers that the model is evaluated without."""
    left_out = {"unknown", "subclass", "mask"} if without_mask else {"unknown", "subclass"}
    layers = [layer for layer in setup.layers if layer.kind in left_out]
    if not layers:
        return []
    advice = f"To keep them, pass it with each wrapper's arguments, as in {agent_line(setup)}"
    if layers[0].kind == "subclass":
        advice += f". First move what {layers[0].name} changes into a gym.Wrapper"
    names = ", ".join(layer.name for layer in layers)
    return [warn_and_mark(name, f"was trained with {names} and is evaluated without", advice)]


def mark_for_unreadable_setup(name: str, setup: "TrainingSetup") -> Mark:
    return warn_and_mark(
        name,
        "was trained in an environment whose rules and wrappers cannot be read",
        "That environment is closed, of an unknown kind, or has copies that differ. State them, as "
        f"in {agent_line(setup)}. If it had no wrappers, leave out wrap",
    )


def check_stated_wrappers(name: str, said: Agent, wrapper_names: Sequence[str]) -> None:
    """A stated `wrap` takes the place of all that we detect, so it must normalise too."""
    if not (said.wrap and isinstance(said.model, Sb3Model)):
        return
    if statistics := said.model.statistics:
        raise ValueError(f"{name}: wrap gives all wrappers, so it must apply {statistics}")
    normaliser = said.model.setup and said.model.setup.normaliser
    names = ", ".join(wrapper_names)
    if normaliser and normaliser.norm_obs and not re.search("Normali[sz]|Transform", names):
        warnings.warn(
            f"{name} was trained behind VecNormalize, and runs through wrap alone "
            f"({names or 'no wrapper'})",
            stacklevel=1,
        )


def warn_of_training(name: str, said: Agent, scenarios: Sequence[Scenario]) -> None:
    """`scenarios` are those that the agent is evaluated in."""
    for model in models_of(said):
        if isinstance(model, Sb3Model):
            _warn_of_seed(name, model)
            _warn_of_scenario(name, model, scenarios)


def _warn_of_seed(name: str, sb3: Sb3Model) -> None:
    if (seed := sb3.attributes.get("seed")) is not None and 0 <= seed < FIRST_TRAINING_SEED:
        warnings.warn(
            f"{name} was trained with seed={seed}, so it has met the evaluation worlds from that "
            f"seed on; train with a seed from {2 * FIRST_TRAINING_SEED:,} up",
            stacklevel=1,
        )


def _warn_of_scenario(name: str, sb3: Sb3Model, scenarios: Sequence[Scenario]) -> None:
    """A field that one of the scenarios shares with the training is a setting of the study, and no
    mistake."""
    if not (sb3.setup and (trained := sb3.setup.scenarios)):
        return
    evaluated = list(map(scenario_facts, scenarios))
    changes = []
    for field in dict.fromkeys(key for facts in (*trained, *evaluated) for key in facts):
        then, now = ([facts.get(field) for facts in some] for some in (trained, evaluated))
        if not any(value in now for value in then):
            changes.append(f"{field} was {then[0]!s:.40}, and is {now[0]!s:.40}")
    if changes:
        warnings.warn(
            f"{name} was trained in another scenario than it is evaluated in: "
            f"{'; '.join(changes)}. To evaluate it as it was trained, pass that scenario. To give "
            "only this agent its own estimate, budget or reward, use "
            "aegis_agents.Agent(model, rules=...)",
            stacklevel=1,
        )
