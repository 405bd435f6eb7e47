"""The multi-agent forms, with one agent for each user."""

from typing import TYPE_CHECKING, Any, Literal

from aegis_gym.env import single_env
from aegis_gym.forms import forms_of, slot_form_for, user_form_for
from aegis_gym.forms.users.stepper import SLOT_REWARDS, checked_reward
from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario
from aegis_gym.scenario.drafts import MODEL_KEYS
from aegis_gym.systems import SystemLike
from aegis_gym.vector import MultiAgentBatchEnv

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

__all__ = ["parallel_env", "vector_env"]

Reward = Literal["difference", "own", "team", "marginal"]


def _loaded(scenario: ScenarioLike, options: dict[str, Any]) -> Scenario:
    """It takes the preset and the models out of `options`."""
    fields = {key: value for key, value in options.items() if key in Scenario.model_fields}
    expanded = {key: options.pop(key) for key in ("preset", *MODEL_KEYS) if key in options}
    return load_scenario(scenario, **expanded, **fields)


def parallel_env(
    scenario: ScenarioLike = None,
    reward: Reward | None = None,
    render_mode: str | None = None,
    *,
    actions: Literal["discrete"] | None = None,
    system: SystemLike | None = None,
    **overrides: Any,
) -> "ParallelEnv":
    """Make a PettingZoo environment with one agent for each user.

    Args:
        scenario: Anything that `load_scenario` takes, with or without offloading.
        reward: What each agent gets. "difference" is what its request adds to the slot's reward,
            "own" is the reward of its own task, "team" is the slot's reward, and "marginal" is its
            own term of AEGIS's potential. If not given, it is "difference" with discrete actions,
            and otherwise "team".
        render_mode: "rgb_array", "ansi", "human" or None.
        actions: With "discrete", each user decides alone: it picks one option, and has an action
            mask. If not given, each agent has its own entries of the slot form's spaces.
        system: A function that takes the scenario and returns a real `System` to run on. The reward
            "difference" does not exist there, and "own" takes its place as the default.
        **overrides: Fields of the scenario to change.

    Returns:
        A `ParallelEnv`.

    Example:
        ```python
        env = parallel_env("offload", actions="discrete")
        ```
    """
    from aegis_gym.multiagent.parallel import AegisEdgeParallelEnv, DiscreteUsersEnv

    if actions not in (None, "discrete"):
        raise ValueError(f'actions must be "discrete" or None, got {actions!r}')
    loaded = _loaded(scenario, overrides)
    overrides["system"] = system
    if actions is None:
        checked = checked_reward(SLOT_REWARDS[0] if reward is None else reward, SLOT_REWARDS)
        env = single_env(slot_form_for(loaded), loaded, render_mode, **overrides)
        return AegisEdgeParallelEnv(env, checked)
    overrides |= {} if reward is None else {"reward": reward}
    return DiscreteUsersEnv(single_env(user_form_for(loaded), loaded, render_mode, **overrides))


def vector_env(
    num_envs: int, scenario: ScenarioLike = None, reward: Reward | None = None, **options: Any
) -> MultiAgentBatchEnv:
    """Make a native batch of `parallel_env(scenario, actions="discrete")`.

    Args:
        num_envs: The number of environments.
        scenario: Anything that `load_scenario` takes, with or without offloading.
        reward: As for `parallel_env`.
        **options: `autoreset_mode`, `num_threads` and `render_mode` as for `gym.make_vec`, and
            fields of the scenario to change.

    Returns:
        A Gymnasium `VectorEnv` on arrays of the shape (environments, users, ...). It also has
            `action_masks()` and `state()`. Gymnasium's `RecordEpisodeStatistics` and
            `NormalizeReward` need one reward for each environment, so put
            `aegis_gym.wrappers.UsersAsEnvs` under them.

    Example:
        ```python
        envs = vector_env(16, "offload")
        observations, _ = envs.reset(seed=2_000_000)
        ```
    """
    loaded = _loaded(scenario, options)
    options |= {} if reward is None else {"reward": reward}
    return MultiAgentBatchEnv(num_envs, loaded, form=user_form_for(loaded), **options)


def _registered(env_id: str, scenario: ScenarioLike = None, **options: Any) -> "ParallelEnv":
    """As on Gymnasium's ids, the id chooses the problem and its preset."""
    from aegis_gym.multiagent.parallel import DiscreteUsersEnv

    if "max_cycles" in options:
        options["n_slots"] = options.pop("max_cycles")
    return DiscreteUsersEnv(single_env(forms_of(env_id)[0], scenario, **options))
