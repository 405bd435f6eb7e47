"""Fill in what the user left out of an `Agent`: its rules, its form and its wrappers."""

from dataclasses import replace
from functools import partial
from typing import Any

from aegis_agents.benchmark.loading.agent import (
    FLAG_RULES,
    WAY_OUT,
    Agent,
    DetectedWrappers,
    stated_forms,
)
from aegis_agents.benchmark.loading.detect import layers
from aegis_agents.benchmark.loading.detect.model import Sb3Model, network_of, setup_of
from aegis_agents.benchmark.loading.detect.normalised import Normalisation, find_normalisation
from aegis_agents.benchmark.loading.detect.spaces import (
    AsVecEnvs,
    Reading,
    check_action_space,
    read_spaces,
)
from aegis_agents.benchmark.loading.detect.zoo import ZooRun
from aegis_agents.benchmark.marks import Mark
from aegis_agents.benchmark.running.predicting import keywords_of
from aegis_agents.benchmark.running.rollout import recording_env
from aegis_agents.policy import Policy, Rules, rules_of
from aegis_gym.scenario import Scenario


def _zoo_run_of(model: Any) -> ZooRun | None:
    return ZooRun.around(model.path) if isinstance(model, Sb3Model) else None


def rules_of_training(said: Agent) -> Rules:
    """The rules that the model shows. They are not read if the user has stated them all."""
    if (said.rules or {}).keys() >= set(FLAG_RULES):
        return {}
    if isinstance(said.model, Policy):
        return said.model.rules
    if zoo := _zoo_run_of(said.model):
        return zoo.rules()
    setup = setup_of(said.model)
    return (setup and setup.rules) or {}


def _known_frames(name: str, model: Any) -> int | None:
    """The number of stacked frames, if something else than the spaces shows it. It raises if the
    model was trained behind a wrapper that we cannot apply again."""
    if zoo := _zoo_run_of(model):
        zoo.check_wrappers()
        return zoo.frames()
    if setup := setup_of(model):
        layers.refuse_changing_layers(name, setup)
        return setup.frames if setup.frames != 1 else None
    return None


def _normalisation(name: str, model: Any, reading: Reading) -> Normalisation:
    if not isinstance(model, Sb3Model):
        return Normalisation()
    zoo = _zoo_run_of(model)
    return find_normalisation(
        name, model, reading, model.statistics, zoo.statistics() if zoo else None
    )


def _as_vec_envs(frames: int, normalisation: Normalisation) -> dict[str, Any]:
    """The wrapper that stacks and normalises, by its name. It is empty if neither is needed."""
    normaliser = normalisation.normaliser
    normalise = normaliser if normaliser and normaliser.scales else None
    names = []
    if frames > 1:
        names.append(f"VecFrameStack({frames})")
    if normalise:
        names.append(f"VecNormalize ({normalisation.origin})")
    wrapper = partial(AsVecEnvs, frames=frames, normalise=normalise)
    return {", ".join(names): wrapper} if names else {}


def _with_wrappers(name: str, said: Agent, scenario: Scenario) -> tuple[Agent, list[Mark]]:
    network = network_of(said.model)
    reading = read_spaces(name, network, scenario, _known_frames(name, said.model), said.per_user)
    wrappers = dict(reading.wrappers)
    marks = []
    if setup := setup_of(said.model):
        setup.per_user = reading.is_per_user
        mask = setup.mask if "action_masks" in keywords_of(network) else None
        if mask and (masker := layers.masker_for(mask, reading, scenario)):
            wrappers["ActionMasker"] = masker
        has_lost_mask = bool(mask) and "ActionMasker" not in wrappers
        marks += layers.marks_for_layers(name, setup, has_lost_mask)
    normalisation = _normalisation(name, said.model, reading)
    marks += normalisation.marks
    wrappers |= _as_vec_envs(reading.frames, normalisation)

    form = reading.form
    wrap = DetectedWrappers(form, tuple(wrappers.values()), tuple(filter(None, wrappers)))
    try:
        wrapped = wrap(recording_env(scenario, form))
    except ValueError as error:
        raise ValueError(f"{name}: {error}; {WAY_OUT}") from None
    check_action_space(name, network, wrapped)
    if said.env_id and stated_forms(said)[0].env_id != form.env_id:
        raise ValueError(f"{name} has the spaces of {form.title()}, not of {said.env_id}")
    if reading.is_per_user:
        return replace(said, wrap=wrap, env_id=None, actions=None, per_user=True), marks
    return replace(said, wrap=wrap, env_id=form.env_id, actions=form.keywords.get("actions")), marks


def complete_agent(name: str, said: Agent, scenario: Scenario) -> tuple[Agent, list[Mark]]:
    """The `Agent` that the user could have written, and a mark for each doubt about it.

    `said` has one loaded model, and `scenario` is under that model's rules.
    """
    network = network_of(said.model)
    is_setup_stated = (said.wrap or said.per_user) and said.rules
    setup = setup_of(said.model)
    if setup and (setup.per_user or said.per_user):
        setup.per_user = True
        said = replace(said, per_user=True, reward=said.reward or setup.reward)
    has_only_an_id = said.env_id and not hasattr(network, "observation_space")
    if said.wrap or has_only_an_id:
        agent, marks = said, list[Mark]()
    else:
        agent, marks = _with_wrappers(name, said, scenario)
    if setup and setup.rules is None and not is_setup_stated:
        marks.append(layers.mark_for_unreadable_setup(name, setup))
    return replace(agent, model=network, rules={**rules_of(scenario), **(said.rules or {})}), marks
