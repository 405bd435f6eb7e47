"""The built-in policies by name, with the rules that each runs under and its look."""

import copy
import difflib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aegis_agents.fixed.heuristics import ChannelFirst, EqualShare, Random, SloEdge
from aegis_agents.fixed.planner import Planner
from aegis_agents.fixed.potential import Aegis, AegisExact, AegisNoBudget, LyapunovDpp
from aegis_agents.policy import IGNORES_BUDGET, KEEPS_BUDGET, Policy, Rules
from aegis_agents.support.files import differences
from aegis_agents.support.fingerprints import digest
from aegis_gym.scenario import Scenario

SHIPPED = Path(__file__).parent / "shipped"


@dataclass(frozen=True)
class Recipe:
    rules: Rules
    build: Callable[[Scenario, int], Policy]
    """Takes the scenario and a seed."""
    fingerprint: str = ""
    """A digest of the weights, if there are any."""


def _fixed(policy: Callable[[Scenario], Policy], rules: Rules) -> Callable[[], Recipe]:
    return lambda: Recipe(rules, lambda scenario, _seed: policy(scenario))


def stored_recipe(path: Path) -> Recipe:
    from aegis_agents.learned.stored import StoredAgent  # Imports torch.

    agent = StoredAgent.read(path)
    return Recipe(
        agent.rules, lambda scenario, _seed: agent.policy(scenario), digest([agent.weights])
    )


def _shipped(name: str) -> Callable[[], Recipe]:
    return lambda: stored_recipe(SHIPPED / name)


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
    "random": Row(lambda: Recipe(KEEPS_BUDGET, Random), "#BBBBBB", "p"),
    "aegis-exact": Row(_fixed(AegisExact, KEEPS_BUDGET), "#999933", "h"),
    "planner": Row(_fixed(Planner, KEEPS_BUDGET), "#332288", "P"),
    "ppo": Row(_shipped("ppo"), "#882255", "X"),
    "ppo-prices": Row(_shipped("ppo-prices"), "#44AA99", "d"),
    "ceiling": Row(None, "#777777", "*"),
}
REFERENCE = "aegis"
CEILING = "ceiling"
BUILT_IN = tuple(CATALOGUE)
PAPER_POLICIES = BUILT_IN[:7]


def recipe_of(name: str | os.PathLike[str]) -> Recipe:
    """The recipe of a built-in policy, or of a folder from train.py."""
    if name in CATALOGUE:
        if recipe := CATALOGUE[str(name)].recipe:
            return recipe()
        raise ValueError(
            "ceiling is a bound that reads the true world, not a policy; "
            "use evaluate(['ceiling']) or evaluate.py --policies ceiling"
        )
    if Path(name).exists():
        return stored_recipe(Path(name))
    (nearest,) = difflib.get_close_matches(str(name), BUILT_IN, n=1, cutoff=0)
    raise ValueError(
        f"there is no policy or folder {str(name)!r}; did you mean {nearest}? "
        f"Built in: {', '.join(BUILT_IN)}"
    )


def env_kwargs(name: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords for `gym.make` that give the rules this policy runs under."""
    return copy.deepcopy(dict(IGNORES_BUDGET if name == CEILING else recipe_of(name).rules))


def _scenario_of(env: Any) -> Scenario:
    if isinstance(env, Scenario):
        return env
    try:
        if hasattr(env, "get_attr"):  # Stable-Baselines3's VecEnv.
            return env.get_attr("unwrapped", 0)[0].scenario
        return env.unwrapped.scenario
    except AttributeError:
        raise ValueError(f"expected an AegisEdge-v0 environment or a Scenario, got {env}") from None


def make_policy(
    name: str | os.PathLike[str], env: Any, *, seed: int = 0, **scheduler: Any
) -> Policy:
    """A built-in policy, or an agent folder from train.py, ready to `predict` for `env`.

    `env` is a single or vector environment, a Stable-Baselines3 `VecEnv` or a `Scenario`. `seed`
    is for "random". Other keywords override the scenario's `scheduler` section, such as `margin`.
    """
    recipe, scenario = recipe_of(name), _scenario_of(env)
    wanted = scenario.replace(**recipe.rules)
    if wanted != scenario:
        changes = differences(scenario.model_dump(mode="json"), wanted.model_dump(mode="json"))
        fields = ", ".join(change.split()[0] for change in changes)
        warnings.warn(
            f"{name} runs under other rules than this environment's ({fields}), so results will "
            f"not be comparable; use gym.make('AegisEdge-v0', **env_kwargs({str(name)!r}))",
            stacklevel=2,
        )
    policy = recipe.build(scenario.replace(scheduler=scheduler), seed)
    policy.rules = recipe.rules
    return policy
