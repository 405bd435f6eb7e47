"""Check the hyperparameters that a user sets."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from aegis_agents.learned.kinds import Kind
from aegis_agents.support.numbers import as_whole_number


def _whole(least: int, most: int = 10**8) -> Any:
    return Annotated[int, BeforeValidator(as_whole_number), Field(ge=least, le=most)]


def _none_as_text(value: Any) -> Any:
    return None if isinstance(value, str) and value.lower() in ("none", "null") else value


_COUNT = _whole(1)
_SHARE = Annotated[float, Field(ge=0, le=1)]
_AMOUNT = Annotated[float, Field(ge=0, le=1e6)]
_LEARNED_COEFFICIENT = Annotated[
    str, Field(pattern=r"^auto(_(0*[1-9]\d*\.?\d*|0*\.0*[1-9]\d*)(e-?\d)?)?$")
]
"""SAC learns its entropy coefficient with "auto", and from a start of 0.1 with "auto_0.1"."""
_ALL: dict[str, Any] = {
    "learning_rate": Annotated[float, Field(gt=0, le=1)],
    "width": _whole(1, 4096),
}
_REINFORCEMENT = _ALL | {
    "num_envs": _whole(1, 4096),
    "decay": bool,
    "gamma": _SHARE,
}
_ON_POLICY = _REINFORCEMENT | {
    "n_epochs": _COUNT,
    "minibatches": _COUNT,
    "gae_lambda": _SHARE,
    "clip_range": Annotated[float, Field(gt=0, le=10)],
    "ent_coef": _AMOUNT,
    "vf_coef": _AMOUNT,
    "max_grad_norm": Annotated[float, Field(gt=0, le=1e6)],
}
_BATCH = {"batch_size": _whole(2, 10**7)}
_OFF_POLICY = _REINFORCEMENT | _BATCH
_OFF_POLICY |= dict.fromkeys(("buffer_size", "train_freq"), _COUNT) | {
    "gradient_steps": _whole(-1),
    "learning_starts": _whole(0, 10**12),
    "target_update_interval": _COUNT,
    "tau": _SHARE,
}
FROM_EXPERT: dict[str, Any] = {
    "expert_steps": _whole(0),
    "expert_epochs": _COUNT,
    "budget_value": _AMOUNT,
}
"""The further ones of a kind that starts from an expert."""
SETTABLE: dict[str, dict[str, Any]] = {
    "per-user PPO": _ON_POLICY,
    "PPO": _ON_POLICY
    | _BATCH
    | {
        "n_steps": _whole(2, 10**6),
        "log_std_init": Annotated[float, Field(ge=-10, le=2)],
        "target_kl": Annotated[_AMOUNT | None, BeforeValidator(_none_as_text)],
    },
    "SAC": _OFF_POLICY | {"ent_coef": _AMOUNT | _LEARNED_COEFFICIENT},
    "DQN": _OFF_POLICY
    | {
        "exploration_fraction": _SHARE,
        "exploration_initial_eps": _SHARE,
        "exploration_final_eps": _SHARE,
        "max_grad_norm": _AMOUNT,
    },
    "regression": _ALL | _BATCH | {"n_epochs": _COUNT},
}


def _in_our_spelling(given: Mapping[str, Any]) -> dict[str, Any]:
    """RL Zoo writes `n_envs`, and `lin_3e-4` for a learning rate that falls in a line."""
    ours = dict(given)
    if "n_envs" in ours and "num_envs" not in ours:
        ours["num_envs"] = ours.pop("n_envs")
    if str(ours.get("learning_rate")).startswith("lin_"):
        ours = {"decay": True, **ours, "learning_rate": ours["learning_rate"].removeprefix("lin_")}
    return ours


def checked_hyperparameters(
    name_of_kind: str, kind: Kind, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The kind's own, with `given` over them. Values may be text, as from a command line."""
    settable, chosen = SETTABLE[kind.algorithm], dict(kind.hyperparameters)
    settable = settable | FROM_EXPERT if kind.from_expert else settable
    if {"batch_size", "minibatches"} <= given.keys():
        raise ValueError("set batch_size or minibatches, not both")
    for name, value in _in_our_spelling(given).items():
        if name not in settable:
            (nearest,) = difflib.get_close_matches(str(name), settable, n=1, cutoff=0)
            raise ValueError(
                f"{name_of_kind} has no hyperparameter {name!r}; did you mean {nearest}? "
                f"It has: {', '.join(sorted(settable))}"
            )
        try:
            chosen[name] = TypeAdapter(settable[name]).validate_python(value)
        except ValidationError as error:
            raise ValueError(f"{name} = {value!r}: {error.errors()[0]['msg'].lower()}") from None
        chosen.pop({"batch_size": "minibatches", "minibatches": "batch_size"}.get(name, ""), None)
    return chosen
