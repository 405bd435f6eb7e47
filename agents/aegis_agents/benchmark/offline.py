"""Record a policy's episodes as a Minari data set."""

import re
import shutil
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.loading.entries import run_of
from aegis_agents.benchmark.loading.sources import from_words, named
from aegis_agents.benchmark.running.assignments import OurPolicy, UsersAgent
from aegis_agents.policy import Policy
from aegis_agents.support.progress import Show
from aegis_agents.support.seeding import repeatable
from aegis_agents.task_expert import TaskExpert
from aegis_gym.env.forms import (
    OFFLOAD_FORM,
    OFFLOAD_ID,
    OFFLOAD_TASK_FORM,
    FormName,
    checked_id,
    is_by_task,
    slot_form_for,
    task_form_for,
)
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.limits import checked_count
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array
from aegis_gym.support.errors import describe
from aegis_gym.support.extras import import_extra
from aegis_gym.wrappers import UniformInfo


class _Replay(Policy):
    """Gives an episode's joint actions again. Its memory is the slot."""

    memory_size = 1

    def __init__(self, scenario: Scenario, actions: Array) -> None:
        super().__init__(scenario)
        self._actions = actions

    def decide(self, observations: Array, memory: Array) -> Array:
        memory += 1
        return self._actions[memory[:, 0].astype(int) - 1]


def _policy(assignment: OurPolicy | UsersAgent, seed: int) -> Policy:
    """A user's agent first plays the episode through its own wrappers."""
    if isinstance(assignment, OurPolicy):
        return assignment.build(assignment.scenario, seed)
    wrapped = assignment.fresh_copy()
    try:
        actions = wrapped.run(assignment.scenario, seed).joint_actions()
    except Exception as error:
        raise ValueError(f"{assignment.name} failed on seed {seed}: {describe(error)}") from None
    if wrapped.form.with_places:
        return _Replay(assignment.scenario, actions.astype(np.int64))
    return _Replay(assignment.scenario, actions.clip(-1, 1).astype(np.float32))


def _form(env_id: str | None, assignment: OurPolicy | UsersAgent) -> FormName:
    """On AegisEdgeTasks-v0, continuous shares need the box actions."""
    scenario = assignment.scenario
    has_places = isinstance(assignment, UsersAgent) and assignment.fresh_copy().form.with_places
    if env_id is None:
        return OFFLOAD_FORM if has_places else slot_form_for(scenario)
    form = FormName(checked_id(env_id))
    if has_places and not form.with_places:
        raise ValueError(f"{assignment.name} has the actions of {OFFLOAD_ID}, and {env_id} has not")
    if not is_by_task(env_id):
        return form
    if form.with_places:
        return OFFLOAD_TASK_FORM
    return task_form_for("discrete" if scenario.allocation == "levels" else "box")


def _stacked(values: list[Any]) -> Any:
    if isinstance(values[0], dict):
        return {key: _stacked([one[key] for one in values]) for key in values[0]}
    return np.array(values)


def _episode(
    env: gym.Env[Any, Any], form: FormName, policy: Policy, deterministic: bool, seed: int
) -> dict[str, Any]:
    policy.with_places = form.with_places
    player = TaskExpert(policy, [env.unwrapped]) if form.actions else policy
    (first, first_info), state, truncated = env.reset(seed=seed), None, False
    actions: list[Array] = []
    steps: list[Any] = []
    with repeatable(seed):
        while not truncated:
            observation = steps[-1][0] if steps else first
            action, state = player.predict(observation, state, deterministic=deterministic)
            actions.append(action)
            steps.append(env.step(action))
            truncated = steps[-1][3]
    observations, rewards, ends, cuts, infos = zip(*steps, strict=True)
    return {
        "seed": seed,
        "observations": np.array([first, *observations]),
        "actions": np.array(actions),
        "rewards": list(rewards),
        "terminations": list(ends),
        "truncations": list(cuts),
        "infos": _stacked([first_info, *infos]),
    }


def record(
    word: str,
    scenario: Scenario,
    seeds: tuple[int, int],
    deterministic: bool,
    dataset_id: str | None,
    env_id: str | None,
    show: Show,
) -> Any:
    """`seeds` is the first and their number. The policy plays as in an evaluation, and its
    allocations are recorded on the plain environment with `env_id`, under its rules."""
    minari = import_extra("minari", "offline")
    first, count = seeds[0], checked_count("--episodes", seeds[1], 10**7)
    if first < FIRST_TRAINING_SEED:
        raise ValueError(
            f"seeds below {FIRST_TRAINING_SEED:,} are for evaluation, not for data sets"
        )
    (name, runs), *others = named(from_words([], [word], deterministic)).items()
    if others or len(runs) > 1:
        raise ValueError(f"{word} names several agents; record one at a time")
    (assignment,) = run_of(name, 0, runs[0], {(): scenario}, may_skip=False).assignments
    if not isinstance(assignment, OurPolicy | UsersAgent):
        raise ValueError(f"{name} is a bound that reads the true world, not a policy")
    dataset_id = dataset_id or f"aegis/{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')}-v0"
    if not re.fullmatch(r"(\w[-\w]+/)*[-\w]+-v\d+", dataset_id):
        raise ValueError(f"--dataset must look like aegis/my-data-v0, got {dataset_id!r}")
    if (folder := minari.storage.get_dataset_path(dataset_id)).exists():
        raise ValueError(f"the data set {dataset_id} exists, in {folder}; choose another --dataset")
    form = _form(env_id, assignment)
    env = UniformInfo(gym.make(form.env_id, scenario=assignment.scenario, **form.keywords))
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of absent authors.
            dataset = minari.create_dataset_from_buffers(dataset_id, [], env, algorithm_name=name)
        for seed in range(first, first + count):
            fields = _episode(env, form, _policy(assignment, seed), deterministic, seed)
            dataset.update_dataset_from_buffer([minari.data_collector.EpisodeBuffer(**fields)])
            show(seed - first + 1, count, "")
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return minari.load_dataset(dataset_id)
