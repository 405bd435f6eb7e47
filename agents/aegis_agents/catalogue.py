"""The built-in policies by name, with the rules that each runs under and its look."""

import copy
import difflib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aegis_agents.learned.storage.agent_folder import RECORD_NAME, StoredAgent
from aegis_agents.policy import IGNORES_BUDGET, KEEPS_BUDGET, Policy, Rules
from aegis_agents.schedulers.aegis import Aegis, AegisExact, AegisNoBudget, LyapunovDpp
from aegis_agents.schedulers.heuristics import ChannelFirst, EqualShare, Random, SloEdge
from aegis_agents.schedulers.lookahead.policy import Lookahead, SafeLookahead
from aegis_agents.schedulers.planner import Planner
from aegis_agents.support.files import differences
from aegis_gym.env.forms import TaskForm
from aegis_gym.scenario import Scenario
from aegis_gym.support.digests import digest

SHIPPED = Path(__file__).parent / "shipped"


class BuiltIn(str):
    """A name that means the built-in, whatever files there are."""


@dataclass(frozen=True)
class Recipe:
    rules: Rules
    build: Callable[[Scenario, int], Policy]
    """Takes the scenario and a seed."""
    fingerprint: str = ""
    """A digest of the weights, if there are any."""
    check: Callable[[Scenario], None] | None = None
    """Raises if it cannot play the scenario. Without it, building does."""
    draws: bool = False
    """Whether it uses the seed, and so must be built for each episode."""


def _fixed(policy: Callable[[Scenario], Policy], rules: Rules) -> Callable[[], Recipe]:
    return lambda: Recipe(rules, lambda scenario, _seed: policy(scenario))


def stored_recipe(
    path: Path, policy_class: Any = None, scheduler: type[Lookahead] = Lookahead
) -> Recipe:
    agent = StoredAgent.read(path)
    if bool(agent.policy_class) != bool(policy_class):
        raise ValueError(
            f"{path} was trained with the network {agent.policy_class}, whose code it does not "
            f"hold; use make_policy(folder, env, policy_class={agent.policy_class})"
            if agent.policy_class
            else f"{path} was trained with no policy_class"
        )

    def build(scenario: Scenario, _seed: int) -> Policy:
        agent.check(scenario)
        if agent.kind == "lookahead":
            return scheduler(scenario, agent.arrays())
        from aegis_agents.learned.networks.building import stored_policy  # Imports torch.

        return stored_policy(agent, scenario, policy_class)

    return Recipe(agent.rules, build, digest([agent.weights]), agent.check)


def _shipped(name: str, **options: Any) -> Callable[[], Recipe]:
    return lambda: stored_recipe(SHIPPED / name, **options)


@dataclass(frozen=True)
class Row:
    recipe: Callable[[], Recipe] | None
    """None for a bound."""
    colour: str
    """From the Okabe-Ito and Tol palettes."""
    marker: str


_FIXED_REFILL: Rules = {**KEEPS_BUDGET, "budget": {"kappa_rec": 0.0}}
_SHARES: Rules = {**IGNORES_BUDGET, "allocation": "continuous"}
CATALOGUE = {
    "aegis": Row(_fixed(Aegis, KEEPS_BUDGET), "#000000", "o"),
    "aegis-fixed-refill": Row(_fixed(Aegis, _FIXED_REFILL), "#56B4E9", "s"),
    "aegis-no-budget": Row(_fixed(AegisNoBudget, IGNORES_BUDGET), "#E69F00", "^"),
    "lyapunov-dpp": Row(_fixed(LyapunovDpp, IGNORES_BUDGET), "#CC79A7", "v"),
    "slo-edge": Row(_fixed(SloEdge, IGNORES_BUDGET), "#009E73", "D"),
    "channel-first": Row(_fixed(ChannelFirst, IGNORES_BUDGET), "#0072B2", "<"),
    "equal-share": Row(_fixed(EqualShare, _SHARES), "#D55E00", ">"),
    "random": Row(lambda: Recipe(KEEPS_BUDGET, Random, draws=True), "#BBBBBB", "p"),
    "aegis-exact": Row(_fixed(AegisExact, KEEPS_BUDGET), "#999933", "h"),
    "planner": Row(_fixed(Planner, KEEPS_BUDGET), "#332288", "P"),
    "ppo": Row(_shipped("ppo"), "#882255", "X"),
    "ppo-prices": Row(_shipped("ppo-prices"), "#44AA99", "d"),
    "ppo-general": Row(_shipped("ppo-general"), "#CC6677", "8"),
    "lookahead": Row(_shipped("lookahead"), "#004488", "H"),
    "lookahead-safe": Row(_shipped("lookahead", scheduler=SafeLookahead), "#6699CC", "D"),
    "bound": Row(None, "#444444", "s"),
    "ceiling": Row(None, "#777777", "*"),
}
REFERENCE = "aegis"
CEILING, BOUND = "ceiling", "bound"
BUILT_IN = tuple(map(BuiltIn, CATALOGUE))
PAPER_POLICIES = BUILT_IN[:7]
RESERVED = (*BUILT_IN[:12], CEILING)
"""The first release's names. A later one yields to a user's own agent or folder of that name."""


def is_built_in(name: object) -> bool:
    """Whether a word in a Python call means a built-in."""
    if not isinstance(name, str) or name not in CATALOGUE:
        return False
    if isinstance(name, BuiltIn):
        return True
    if name not in RESERVED and (Path(name, RECORD_NAME).exists() or Path(f"{name}.zip").exists()):
        warnings.warn(f"taking {name!r} as your own agent, not the built-in", stacklevel=4)
        return False
    return True


def unknown_name(name: object) -> ValueError:
    (nearest,) = difflib.get_close_matches(str(name), BUILT_IN, n=1, cutoff=0)
    return ValueError(
        f"there is no policy or folder {str(name)!r}; did you mean {nearest}? "
        f"Built in: {', '.join(BUILT_IN)}"
    )


def recipe_of(name: str | os.PathLike[str], policy_class: Any = None) -> Recipe:
    """The recipe of a built-in policy, or of a folder from train.py."""
    if is_built_in(name):
        if recipe := CATALOGUE[str(name)].recipe:
            return recipe()
        raise ValueError(
            f"{name} is a bound that reads the true world, not a policy; "
            f"use evaluate([{name!r}]) or evaluate.py --policies {name}"
        )
    if not Path(name).exists():
        raise unknown_name(name)
    return stored_recipe(Path(name), policy_class)


def env_kwargs(name: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords for `gym.make` that give the rules this policy runs under."""
    if name in (CEILING, BOUND) and is_built_in(name):
        return dict(IGNORES_BUDGET if name == CEILING else KEEPS_BUDGET)
    if name not in CATALOGUE and Path(name).exists():
        return dict(StoredAgent.read(Path(name)).rules)
    return copy.deepcopy(dict(recipe_of(name).rules))


def _core_of(env: Any) -> Any:
    try:
        if hasattr(env, "get_attr"):  # Stable-Baselines3's VecEnv.
            env = env.get_attr("unwrapped", 0)[0]
        return env.unwrapped, env.unwrapped.scenario
    except AttributeError:
        raise ValueError(f"expected an AegisEdge-v0 environment or a Scenario, got {env}") from None


def make_policy(
    name: str | os.PathLike[str],
    env: Any,
    *,
    seed: int = 0,
    policy_class: Any = None,
    **scheduler: Any,
) -> Any:
    """A built-in policy, or an agent folder from train.py, ready to `predict` for `env`.

    `env` is a single or vector environment, a Stable-Baselines3 `VecEnv` or a `Scenario`. `seed`
    is for "random", and `policy_class` for a folder that was trained with one. Other keywords
    override the scenario's `scheduler` section, such as `margin`.
    """
    recipe = recipe_of(name, policy_class)
    core, scenario = (None, env) if isinstance(env, Scenario) else _core_of(env)
    wanted = scenario.replace(**recipe.rules)
    if wanted != scenario:
        changes = differences(scenario.model_dump(mode="json"), wanted.model_dump(mode="json"))
        fields = ", ".join(change.split()[0] for change in changes)
        warnings.warn(
            f"{name} runs under other rules than this environment's ({fields}), so results will "
            f"not be comparable; use gym.make('AegisEdge-v0', **env_kwargs({str(name)!r}))",
            stacklevel=2,
        )
    policy: Any = recipe.build(scenario.replace(scheduler=scheduler), seed)
    policy.rules, policy.overrides = recipe.rules, scheduler
    if isinstance(form := getattr(core, "form", None), TaskForm):
        if not hasattr(policy, "coding"):
            raise ValueError(f"{name} decides whole slots; make it for AegisEdge-v0")
        if policy.coding.actions != form.coding.actions:
            raise ValueError(f"{name} needs an environment with actions={policy.coding.actions!r}")
        return policy.network
    return policy
