"""The built-in policies by name, with the rules that each runs under and its colour."""

import copy
import difflib
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from aegis_agents.learned.storage.agent_folder import RECORD_NAME, SHIPPED, StoredAgent
from aegis_agents.learned.storage.training_ranges import OF_SHIPPED
from aegis_agents.policy import (
    IGNORES_BUDGET,
    KEEPS_BUDGET,
    MisfitError,
    NotApplicableError,
    Policy,
    Rules,
    require_papers_model,
)
from aegis_agents.schedulers.aegis import (
    Aegis,
    AegisExact,
    AegisNoBudget,
    AegisPriced,
    LocalOnly,
    LyapunovDpp,
    NearestServer,
    OffloadOnly,
)
from aegis_agents.schedulers.alone import PostedPrices, Selfish
from aegis_agents.schedulers.heuristics import ChannelFirst, EqualShare, Random, SloEdge
from aegis_agents.schedulers.lookahead.policy import Lookahead, SafeLookahead
from aegis_agents.schedulers.planner import Planner
from aegis_agents.support.files import differences
from aegis_agents.support.fingerprints import EARLIER_DIGESTS
from aegis_agents.task_expert import TaskExpert
from aegis_gym.env import single_env
from aegis_gym.forms import Form, slot_form_for
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.fields import merged
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.support.digests import digest

_WARM_UP_STEPS = 5


class BuiltIn(str):
    """A name that means the built-in, whatever files there are."""


@dataclass(frozen=True)
class Recipe:
    rules: Rules
    build: Callable[[Scenario, int], Policy]
    """Takes the scenario and a seed."""
    fingerprint: str = ""
    """A digest of the weights, if there are any."""
    check: Callable[[Scenario], None] = lambda scenario: None
    """Raises if it does not apply to the scenario, before its rules. Building may raise too."""
    slow_to_build: bool = False
    """If so, `check` finds every fault."""
    draws: bool = False
    """Whether it uses the seed, and so must be built for each episode."""
    preset: str | None = None
    """That of the problem which it was trained on, if that is not the paper's."""
    decides_alone: bool = False
    beyond_training: Callable[[Scenario], list[str]] = lambda scenario: []
    """For a shipped network, how the scenario differs from those of its training."""
    offloading_rules: Rules | None = None
    """They take the place of `rules` in a scenario with offloading."""

    def rules_in(self, scenario: Scenario) -> Rules:
        if scenario.has_offloading and self.offloading_rules:
            return self.offloading_rules
        return self.rules


def _scheduler(policy: type[Policy], rules: Rules, **options: Any) -> Callable[[], Recipe]:
    options["decides_alone"] = policy.decides_alone
    return lambda: Recipe(rules, lambda scenario, _seed: policy(scenario), **options)


def _require_papers_refill(scenario: Scenario) -> None:
    if scenario.budget.refill_function:
        raise NotApplicableError(
            "it sets the paper's kappa_rec to 0, which budget.refill_function does not have"
        )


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

    def check(scenario: Scenario) -> None:
        agent.check(scenario)
        if missing := agent.missing_functions(scenario):
            is_unsure = agent.format_version < 6 and scenario.functions
            warnings.warn(
                f"{path} was trained with {', '.join(missing)}, which this scenario lacks or has "
                "in another form. To run it as it was trained, give that scenario as file.py:name"
                + (f". {EARLIER_DIGESTS}" if is_unsure else ""),
                stacklevel=1,
            )

    return Recipe(
        agent.rules,
        build,
        digest([agent.weights]),
        check,
        slow_to_build=True,
        preset=agent.preset,
        decides_alone=agent.network_kind.decides_alone,
    )


def _shipped(
    name: str, learned_for: Iterable[str], one_server: bool = False, **options: Any
) -> Callable[[], Recipe]:
    """`learned_for` are the functions whose paper's form its weights hold. `one_server`
    refuses offloading, although its weights would fit."""

    def recipe() -> Recipe:
        stored = stored_recipe(SHIPPED / name, **options)

        def check(scenario: Scenario) -> None:
            if one_server:
                require_papers_model(scenario)
            try:
                stored.check(scenario)
            except MisfitError as error:
                reason = str(error).replace(str(SHIPPED / name), "it")
                raise NotApplicableError(reason, error.preset) from None
            if own := [field for field in learned_for if field in scenario.functions]:
                raise NotApplicableError(
                    f"its weights were learned without your {' and '.join(own)}; train your own "
                    f"with train.py --agent {name} --scenario file.py:name"
                )

        return replace(stored, check=check, beyond_training=OF_SHIPPED[name].differences)

    return recipe


def _by_problem(for_paper: Callable[[], Recipe], for_offloading: Callable[[], Recipe]) -> Recipe:
    recipes = for_paper(), for_offloading()
    return replace(
        recipes[0],
        build=lambda scenario, seed: recipes[scenario.has_offloading].build(scenario, seed),
        check=lambda scenario: recipes[scenario.has_offloading].check(scenario),
        beyond_training=lambda scenario: recipes[scenario.has_offloading].beyond_training(scenario),
        fingerprint="".join(one.fingerprint for one in recipes),
    )


@dataclass(frozen=True)
class Row:
    recipe: Callable[[], Recipe] | None
    """None for a bound."""
    colour: str
    """From the Okabe-Ito and Tol palettes."""
    parameters: tuple[str, ...] = ()
    """The fields of `scheduler` that it reads."""
    for_offloading: bool | None = None
    """If True, the default list has it only with offloading, and if False, only without."""
    is_learned: bool = False
    decides_alone: bool = False
    """If so, the default list has it only beside an agent of the user's that decides alone."""


_FIXED_REFILL: Rules = {**KEEPS_BUDGET, "budget": {"kappa_rec": 0.0}}
_SHARES: Rules = {**IGNORES_BUDGET, "allocation": "continuous"}
_REWARD = ("reward.function",)
_BUDGET_RULE = (*_REWARD, "budget.risk_function", "budget.refill_function")
"""These networks take the parameters of the paper's risk and refill as inputs."""
_PRICES = ("alpha_per_mhz", "beta_per_ghz")
_POTENTIAL = (*_PRICES, "gamma", "epsilon")
_SEARCH = ("min_improvement", "max_updates")
_AEGIS = (*_POTENTIAL, *_SEARCH)
_LYAPUNOV = (*_PRICES, "lyapunov_weight", "lyapunov_target", *_SEARCH)
CATALOGUE = {
    "aegis": Row(_scheduler(Aegis, KEEPS_BUDGET), "#000000", _AEGIS),
    "aegis-fixed-refill": Row(
        _scheduler(Aegis, _FIXED_REFILL, check=_require_papers_refill), "#56B4E9", _AEGIS
    ),
    "aegis-no-budget": Row(
        _scheduler(AegisNoBudget, IGNORES_BUDGET), "#E69F00", (*_PRICES, *_SEARCH)
    ),
    "lyapunov-dpp": Row(_scheduler(LyapunovDpp, IGNORES_BUDGET), "#CC79A7", _LYAPUNOV),
    "slo-edge": Row(_scheduler(SloEdge, IGNORES_BUDGET), "#009E73", ("margin",)),
    "channel-first": Row(_scheduler(ChannelFirst, IGNORES_BUDGET), "#0072B2", ("margin",)),
    "equal-share": Row(
        _scheduler(EqualShare, _SHARES, offloading_rules=IGNORES_BUDGET),
        "#D55E00",
        for_offloading=False,
    ),
    "random": Row(lambda: Recipe(KEEPS_BUDGET, Random, draws=True), "#BBBBBB"),
    "aegis-exact": Row(_scheduler(AegisExact, KEEPS_BUDGET), "#999933", _POTENTIAL),
    "planner": Row(_scheduler(Planner, KEEPS_BUDGET), "#332288", ("risk_aversion",)),
    "ppo": Row(_shipped("ppo", _REWARD), "#882255", is_learned=True),
    "ppo-prices": Row(_shipped("ppo-prices", _REWARD), "#44AA99", is_learned=True),
    "ppo-general": Row(_shipped("ppo-general", _BUDGET_RULE), "#CC6677", is_learned=True),
    "lookahead": Row(_shipped("lookahead", _BUDGET_RULE), "#004488", is_learned=True),
    "lookahead-safe": Row(
        _shipped("lookahead", _BUDGET_RULE, one_server=True, scheduler=SafeLookahead),
        "#6699CC",
        is_learned=True,
    ),
    "aegis-priced": Row(
        _scheduler(AegisPriced, KEEPS_BUDGET), "#332288", _POTENTIAL, for_offloading=True
    ),
    "offload-ppo": Row(
        _shipped("offload-ppo", _BUDGET_RULE), "#882255", for_offloading=True, is_learned=True
    ),
    "local-only": Row(
        _scheduler(LocalOnly, KEEPS_BUDGET),
        "#009E73",
        ("gamma", "epsilon", *_SEARCH),
        for_offloading=True,
    ),
    "offload-only": Row(
        _scheduler(OffloadOnly, KEEPS_BUDGET), "#0072B2", _AEGIS, for_offloading=True
    ),
    "nearest-server": Row(
        _scheduler(NearestServer, KEEPS_BUDGET), "#D55E00", _AEGIS, for_offloading=True
    ),
    "selfish": Row(_scheduler(Selfish, KEEPS_BUDGET), "#DDAA33", _POTENTIAL, decides_alone=True),
    "posted-prices": Row(
        _scheduler(PostedPrices, KEEPS_BUDGET), "#117733", _POTENTIAL, decides_alone=True
    ),
    "users-ppo": Row(
        lambda: _by_problem(
            _shipped("users-ppo", _BUDGET_RULE), _shipped("users-ppo-offload", _BUDGET_RULE)
        ),
        "#AA4499",
        is_learned=True,
        decides_alone=True,
    ),
    "bound": Row(None, "#444444"),
    "ceiling": Row(None, "#777777"),
}
REFERENCE = "aegis"
CEILING, BOUND = "ceiling", "bound"
BUILT_IN = tuple(map(BuiltIn, CATALOGUE))
LONE_POLICIES = tuple(name for name in BUILT_IN if CATALOGUE[name].decides_alone)
PAPER_POLICIES = BUILT_IN[:7]
RESERVED = (*BUILT_IN[:12], CEILING)
"""The first release's names. A later one yields to a user's own agent or folder of that name."""


def default_policies(for_offloading: bool = False) -> list[BuiltIn]:
    """Those that an evaluation tries if none is named. It leaves out any that does not apply."""
    names = [name for name in BUILT_IN if not CATALOGUE[name].decides_alone]
    return [name for name in names if CATALOGUE[name].for_offloading in (None, for_offloading)]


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


def is_a_bound(source: object) -> bool:
    return isinstance(source, BuiltIn) and source in (BOUND, CEILING)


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
    """Look up the rules that a policy runs under.

    Args:
        name: A built-in policy's name, or the path of a folder from train.py.

    Returns:
        Keywords for `gym.make`.

    Example:
        ```python
        env = gym.make("AegisEdge-v0", **env_kwargs("slo-edge"))
        ```
    """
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
        raise ValueError(f"expected an environment of aegis-gym or a Scenario, got {env}") from None


def _all_cores(env: Any, name: object) -> list[Any]:
    """Each unwrapped environment once. A native batch counts as one."""
    if not hasattr(env, "get_attr"):
        return [env.unwrapped]
    cores = env.get_attr("unwrapped")
    if env.get_attr("unwrapped", 0)[0] is not cores[0]:
        raise ValueError(
            f"on the task ids, {name} reads its environments, so they must be in this process; use "
            "aegis_agents.make_vec_env or a DummyVecEnv"
        )
    return list({id(core): core for core in cores}.values())


def _warm_up(make: Callable[[Any], Any], form: type[Form], scenario: Scenario) -> None:
    """A real system's tasks must not wait for the compiler. So a second copy of the policy takes
    a few simulated steps. They leave out a user's estimator, which may learn from what it sees."""
    with warnings.catch_warnings(action="ignore"):  # The policy itself has said it all.
        env = single_env(form, Scenario.quietly(merged(scenario, {"estimate": {"function": None}})))
        twin = make(env)
        observation, _ = env.reset(seed=FIRST_TRAINING_SEED)
        state = None
        for _step in range(_WARM_UP_STEPS):
            action, state = twin.predict(observation, state)
            observation, _, _, truncated, _ = env.step(action)
            if truncated:
                break


def make_policy(
    name: str | os.PathLike[str],
    env: Any,
    *,
    seed: int = 0,
    policy_class: Any = None,
    **scheduler: Any,
) -> Any:
    """Make a built-in policy, or load an agent that train.py wrote.

    Args:
        name: A built-in policy's name, or the path of an agent's folder.
        env: A single or vector environment, a Stable-Baselines3 `VecEnv`, or a `Scenario`. On the
            task ids, a policy that decides whole slots becomes an expert for this `env` alone.
        seed: The seed of the policy "random".
        policy_class: The network's class, for a folder that was trained with one.
        **scheduler: Fields of the scenario's `scheduler` section to override, such as `margin`.

    Returns:
        An object with Stable-Baselines3's `predict`.

    Example:
        ```python
        env = gym.make("AegisEdge-v0")
        observation, _ = env.reset(seed=2_000_000)
        action, state = make_policy("aegis", env).predict(observation)
        ```
    """
    recipe = recipe_of(name, policy_class)
    core, scenario = (None, env) if isinstance(env, Scenario) else _core_of(env)
    try:
        recipe.check(scenario)
        policy: Any = recipe.build(scenario.replace(scheduler=scheduler), seed)
    except NotApplicableError as error:
        raise NotApplicableError(f"{name}: {error}") from None
    form = type(core.form) if core else slot_form_for(scenario)
    plays_as_trained = policy.has_task_network and form.steps_by_task
    rules = recipe.rules_in(scenario)
    if rules["allocation"] != "levels" and not (form.takes_shares or plays_as_trained):
        raise NotApplicableError(f"{name} takes continuous shares, which {form.title()} lacks")
    wanted = scenario.replace(**rules)
    if wanted != scenario:
        changes = differences(scenario.model_dump(mode="json"), wanted.model_dump(mode="json"))
        fields = ", ".join(change.split()[0] for change in changes)
        keywords = f"env_kwargs({str(name)!r})" if rules == recipe.rules else rules
        warnings.warn(
            f"{name} runs under other rules than this environment's ({fields}), so results will "
            f"not be comparable; use gym.make({form.env_id!r}, **{keywords})",
            stacklevel=2,
        )
    policy.rules, policy.overrides = rules, scheduler
    if form.is_multi_agent and not policy.decides_alone:
        raise NotApplicableError(
            f"{name} decides for all users at once; here each user decides alone, as in "
            f"{', '.join(LONE_POLICIES)}"
        )
    if core and core.is_measured:
        make = partial(make_policy, name, seed=seed, policy_class=policy_class, **scheduler)
        _warm_up(make, form, scenario)
    if not form.steps_by_task:
        policy.play_on(form)
        return policy
    if not policy.has_task_network:
        return TaskExpert(policy, _all_cores(env, name))
    if type(policy.form) is not form:
        raise ValueError(f"{name} needs {policy.form.title()}")
    return policy.network
