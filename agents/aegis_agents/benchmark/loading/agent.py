"""How a user states the way that an agent is to be played."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from aegis_agents.benchmark.running.predicting import Wrapper, apply_wrappers
from aegis_agents.policy import MisfitError
from aegis_gym.forms import Form, forms_of
from aegis_gym.forms.users.stepper import checked_reward
from aegis_gym.multiagent import Reward
from aegis_gym.scenario import Scenario

WAY_OUT = (
    "state how it plays with aegis_agents.Agent(model, wrap=..., rules=...), given to evaluate or "
    "to --agents as file.py:name. If each user decides alone, add per_user=True"
)
FLAG_RULES = ("enforce_budget", "allocation")
SECTION_RULES = ("estimate", "budget", "scheduler", "reward")


@dataclass(frozen=True, eq=False)
class Agent:
    """A model, and how to run it. `evaluate` takes one, and a factory may return one.

    Args:
        model: An object with Stable-Baselines3's `predict`, a function of the observation, or
            anything that `--agents` takes. With `per_user`, it may be a list with an entry for
            each user: a model, a function, a zip, a folder from train.py or a built-in's name.
        wrap: A function that applies all the model's wrappers to an environment, normalisation
            included. It is called for each episode, and may return a `VecEnv` of that one
            environment. If you leave it out, we detect common wrappers.
        rules: The values of `enforce_budget` and `allocation`. If you leave them out, they come
            from the model's files or environment, or else from the scenario. You may also change
            fields of `estimate`, `budget`, `scheduler` and `reward`, for this agent alone. It then
            decides by its own reward, and is judged by the scenario's.
        deterministic: The value that `predict` is called with.
        env_id: The environment under the wrappers. You need it only for a task form, and only if
            the model has no spaces that show it.
        actions: "discrete" or "box", for "AegisEdgeTasks-v0" in the same case.
        per_user: Whether each user decides alone, as in `parallel_env(actions="discrete")`. One
            model gets the observations of all users in one call. `wrap` then gets the PettingZoo
            environment, and returns one.
        reward: With `per_user`, the `reward` of that PettingZoo environment. It matters if `wrap`
            shows the model its rewards. If you leave it out, it comes from the environment of a
            live model, or else it is that of `parallel_env`.

    Example:
        ```python
        evaluate([Agent(model, wrap=lambda env: FrameStackObservation(env, 4))])
        ```
    """

    model: Any
    wrap: Callable[[Any], Any] | None = None
    rules: Mapping[str, Any] | None = None
    deterministic: bool = True
    _: KW_ONLY
    env_id: str | None = None
    actions: Literal["discrete", "box"] | None = None
    per_user: bool = False
    reward: Reward | None = None

    def __post_init__(self) -> None:
        if not (self.wrap is None or callable(self.wrap)):
            raise ValueError(f"wrap must be a function of the environment, got {self.wrap!r:.80}")
        if self.rules is not None:
            known = (*FLAG_RULES, *SECTION_RULES)
            if not isinstance(self.rules, Mapping) or not self.rules.keys() <= set(known):
                raise ValueError(f"rules may give {', '.join(known)}; got {self.rules!r}")
            # A section is checked with the scenario, on which its valid values depend.
            Scenario(**{key: self.rules[key] for key in FLAG_RULES if key in self.rules})
        for name in ("deterministic", "per_user"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if (forms := stated_forms(self)) and forms[0].is_multi_agent:
            object.__setattr__(self, "per_user", True)
        elif forms and self.per_user:
            raise ValueError(f"on {self.env_id}, one agent decides for all; leave out per_user")
        if isinstance(self.model, list | tuple) and not self.per_user:
            raise ValueError(
                "a list with one model for each user needs per_user=True; for several training "
                "runs of one method, give evaluate a list of Agents"
            )
        if self.reward is not None:
            if isinstance(self.reward, Mapping) or not self.per_user:
                raise ValueError(
                    "reward names what each user gets, and needs per_user=True. To change the "
                    'scenario\'s reward for this agent, give rules={"reward": {...}}'
                )
            checked_reward(self.reward)
        if not stated_forms(self) and self.actions is not None:
            raise ValueError('actions is "discrete" or "box", with env_id="AegisEdgeTasks-v0"')


def stated_forms(agent: Agent) -> list[type[Form]]:
    """Those that the user's words leave, the likeliest first; none if they name no id."""
    forms = [] if agent.env_id is None else forms_of(agent.env_id)
    return [form for form in forms if agent.actions in (None, form.keywords.get("actions"))]


def merged_agent(name: str, outer: Agent, inner: Agent) -> Agent:
    """The agent that a factory or a file gave, with what the user said around that."""
    if outer.wrap:
        raise ValueError(f"{name} gives an Agent of its own, so that one must have the wrap")
    return replace(
        inner,
        rules={**(inner.rules or {}), **(outer.rules or {})},
        deterministic=inner.deterministic and outer.deterministic,
        per_user=inner.per_user or outer.per_user,
        reward=outer.reward or inner.reward,
        env_id=inner.env_id or outer.env_id,
        actions=inner.actions or outer.actions,
    )


def models_of(agent: Agent) -> list[Any]:
    """Its one model, or that of each user."""
    return list(agent.model) if isinstance(agent.model, list | tuple) else [agent.model]


def check_form_fits(name: str, form: type[Form], scenario: Scenario) -> None:
    try:
        form.check(scenario)
    except ValueError as error:
        raise MisfitError(f"{name} was built for {form.env_id}. {error}") from None


@dataclass(frozen=True)
class DetectedWrappers:
    """The `wrap` of an agent whose wrappers we have detected.

    For users who decide alone, they work on all users' rows at once. That is much faster than a
    PettingZoo wrapper, which a user would write.
    """

    form: type[Form]
    layers: tuple[Wrapper, ...]
    """From the inside out."""
    names: tuple[str, ...]

    def __call__(self, env: Any) -> Any:
        return apply_wrappers(self.layers, env)
