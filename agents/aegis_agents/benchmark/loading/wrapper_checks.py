"""Decide what to do about the layers that a live model was trained behind."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from aegis_agents.benchmark.marks import Mark, unknown_setup
from aegis_agents.benchmark.running.rollout import ResolvedAgent
from aegis_agents.policy import KEEPS_BUDGET
from aegis_agents.support.fingerprints import scenario_facts
from aegis_agents.support.user_objects.seeding import reachable
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

if TYPE_CHECKING:
    from aegis_agents.learned.sb3.models import Sb3Model
    from aegis_agents.learned.sb3.training_setup import TrainingSetup


class OwnMasks(gym.Wrapper[Any, Any, Any, Any]):
    """The user's `ActionMasker` again, around the environment of the evaluation."""

    def __init__(self, env: gym.Env[Any, Any], mask: Callable[[Any], Any]) -> None:
        super().__init__(env)
        self._mask = mask

    def action_masks(self) -> Any:
        return self._mask(self.env)


def is_self_contained(mask: Callable[[Any], Any]) -> bool:
    """A function that holds the training environment would give that one's masks."""
    return not any(isinstance(one, gym.Env) for one in reachable(mask))


def gives_masks(agent: ResolvedAgent) -> bool:
    try:
        env = agent.wrapped()
        env.reset(seed=FIRST_TRAINING_SEED)
        env.action_masks()
    except Exception:  # It needs a wrapper that is not there.
        return False
    return True


def agent_line(setup: "TrainingSetup") -> str:
    """The call that states this setup."""
    wrapped, batched, rules = "env", False, dict(setup.rules or KEEPS_BUDGET)
    if setup.per_user:  # We apply the layers that we know, and its `wrap` takes no others.
        needs_wrap = any(layer.kind != "rebuilt" for layer in setup.layers)
        wrap = "wrap=your_pettingzoo_wrappers, " * needs_wrap
        return f"aegis_agents.Agent(model, per_user=True, {wrap}rules={rules})"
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
        f"in {agent_line(setup)}",
    )


def warn_of_training(name: str, sb3: "Sb3Model", scenarios: Sequence[Scenario]) -> None:
    """`scenarios` are those that it is evaluated in. A field that one of them shares with the
    training is a setting of the study, and no mistake."""
    if (seed := sb3.attributes.get("seed")) is not None and 0 <= seed < FIRST_TRAINING_SEED:
        warnings.warn(
            f"{name} was trained with seed={seed}, so it has met the evaluation worlds from that "
            f"seed on; train with a seed from {2 * FIRST_TRAINING_SEED:,} up",
            stacklevel=1,
        )
    if not (sb3.setup and (trained := sb3.setup.scenarios)):
        return
    evaluated, changes = list(map(scenario_facts, scenarios)), []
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
