"""Record a policy's episodes as a Minari data set."""

import re
import shutil
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.checks.probing import try_out
from aegis_agents.benchmark.loading.entries import load_contestant
from aegis_agents.benchmark.loading.sources import from_words, named
from aegis_agents.benchmark.running.players import OurPolicy, Player
from aegis_agents.benchmark.running.rollout import ModelPlayer, Observer
from aegis_agents.policy import Policy, rules_of
from aegis_agents.support.progress import Show
from aegis_agents.support.user_objects.seeding import repeatable
from aegis_agents.task_expert import TaskExpert
from aegis_gym.forms import Form, OffloadSlots, forms_of, slot_form_for
from aegis_gym.forms.stepper import Stepper
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.limits import checked_count
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.compiling import Array
from aegis_gym.support.extras import import_extra
from aegis_gym.support.user_code.errors import describe
from aegis_gym.wrappers import UniformInfo


class _Replay(Policy):
    """Gives an episode's joint actions again. Its memory is the slot."""

    memory_size = 1
    given: Array

    def decide(self, observations: Array, memory: Array) -> Array:
        memory += 1
        return self.given[memory[:, 0].astype(int) - 1]


class _Actions(Observer):
    def __init__(self) -> None:
        self.given: list[Array] = []

    def before_step(self, stepper: Stepper, action: Any) -> None:
        self.given.append(np.array(action))


def _policy(name: str, player: Player, seed: int) -> Policy:
    """A user's agent first plays the episode through its own wrappers."""
    if not isinstance(player, ModelPlayer):
        return player.build(player.scenario, seed)  # type: ignore[attr-defined]
    try:
        granted = player.run(seed, actions := _Actions()).decisions
    except Exception as error:
        raise ValueError(f"{name} failed on seed {seed}: {describe(error)}") from None
    replay = _Replay(player.scenario)
    replay.actions = player.form.slot_actions(player.scenario)
    replay.given = replay.actions.encode(granted)
    space = replay.actions.space()
    if player.form.takes_slot_actions and actions.given[0].shape == space.shape:
        given = np.array(actions.given)
        replay.given = (given.clip(-1, 1) if isinstance(space, gym.spaces.Box) else given).astype(
            space.dtype
        )
    return replay


def _form(name: str, env_id: str | None, player: Player) -> type[Form]:
    """On AegisEdgeTasks-v0, continuous shares need the box actions."""
    has_places = isinstance(player, ModelPlayer) and player.form.preset is not None
    if env_id is None:
        return OffloadSlots if has_places else slot_form_for(player.scenario)
    forms = forms_of(env_id)
    if forms[0].is_multi_agent:
        raise ValueError(f"a dataset holds the episodes of one agent, and {env_id} has many")
    if has_places and not forms[0].preset:
        raise ValueError(f"{name} has the actions of {OffloadSlots.env_id}, and {env_id} has not")
    return forms[0 if player.scenario.allocation == "levels" else -1]


def _stacked(values: list[Any]) -> Any:
    if isinstance(values[0], dict):
        return {key: _stacked([one[key] for one in values]) for key in values[0]}
    return np.array(values)


def _episode(
    env: gym.Env[Any, Any], form: type[Form], policy: Policy, deterministic: bool, seed: int
) -> dict[str, Any]:
    player: Policy | TaskExpert = policy
    if form.steps_by_task:
        player = TaskExpert(policy, [env.unwrapped])
    else:
        policy.play_on(form)
    actions: list[Array] = []
    steps: list[Any] = []
    with repeatable(seed):
        first, first_info = env.reset(seed=seed)
        state = None
        truncated = False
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
    first = seeds[0]
    count = checked_count("--episodes", seeds[1], 10**7)
    if first < FIRST_TRAINING_SEED:
        raise ValueError(
            f"seeds below {FIRST_TRAINING_SEED:,} are for evaluation, not for data sets"
        )
    (name, runs), *others = named(from_words([], [word], deterministic)).items()
    if others or len(runs) > 1:
        raise ValueError(f"{word} names several agents; record one at a time")
    setting = scenario.n_users, scenario.resources
    contestant = load_contestant(name, 0, runs[0], {setting: scenario}, {}, may_skip=False)
    try_out([contestant])
    player = contestant.players[setting]
    snapshot = contestant.trial_episodes[setting].player
    if not isinstance(player, OurPolicy | ModelPlayer):
        raise ValueError(f"{name} is a bound that reads the true world, not a policy")
    dataset_id = dataset_id or f"aegis/{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')}-v0"
    if not re.fullmatch(r"(\w[-\w]+/)*[-\w]+-v\d+", dataset_id):
        raise ValueError(f"--dataset must look like aegis/my-data-v0, got {dataset_id!r}")
    if (folder := minari.storage.get_dataset_path(dataset_id)).exists():
        raise ValueError(f"the data set {dataset_id} exists, in {folder}; choose another --dataset")
    form = _form(name, env_id, player)
    if functions := ", ".join(player.scenario.functions):
        keywords = {**rules_of(player.scenario), **form.keywords}
        call = ", ".join(
            [
                repr(form.env_id),
                "scenario=scenario",
                *map("{0[0]}={0[1]!r}".format, keywords.items()),
            ]
        )
        warnings.warn(
            f"a data set cannot store your {functions}, so its recover_environment() will fail. "
            f"Make the environment with gym.make({call}), where scenario is the one that you "
            "recorded with",
            stacklevel=1,
        )

    def new_env(own: Scenario) -> gym.Env[Any, Any]:
        return UniformInfo(gym.make(form.env_id, scenario=own.replace(servers={}), **form.keywords))

    env = new_env(player.scenario)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of absent authors.
            dataset = minari.create_dataset_from_buffers(dataset_id, [], env, algorithm_name=name)
        for seed in range(first, first + count):
            with snapshot.opened() as copy:
                policy = _policy(name, copy, seed)
            with snapshot.opened() as copy:  # The agent's own episode may have changed the first.
                copy.seed_objects(seed)
                fields = _episode(new_env(copy.scenario), form, policy, deterministic, seed)
            dataset.update_dataset_from_buffer([minari.data_collector.EpisodeBuffer(**fields)])
            show(seed - first + 1, count, "")
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return minari.load_dataset(dataset_id)
