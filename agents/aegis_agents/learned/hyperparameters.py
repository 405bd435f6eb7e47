"""Check the hyperparameters that a user sets."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from aegis_agents.learned.kinds import KINDS

_COUNT = Annotated[int, Field(ge=1, le=10**8)]
_SHARE = Annotated[float, Field(ge=0, le=1)]
_AMOUNT = Annotated[float, Field(ge=0, le=1e6)]
_ALL: dict[str, Any] = {
    "learning_rate": Annotated[float, Field(gt=0, le=1)],
    "width": Annotated[int, Field(ge=1, le=4096)],
}
_REINFORCEMENT = _ALL | {
    "num_envs": Annotated[int, Field(ge=1, le=4096)],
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
_BATCH = {"batch_size": Annotated[int, Field(ge=2, le=10**7)]}
_OFF_POLICY = _REINFORCEMENT | _BATCH
_OFF_POLICY |= dict.fromkeys(("buffer_size", "train_freq", "gradient_steps"), _COUNT) | {
    "learning_starts": Annotated[int, Field(ge=0)],
    "target_update_interval": _COUNT,
    "tau": _SHARE,
}
SETTABLE: dict[str, dict[str, Any]] = {
    "per-user PPO": _ON_POLICY,
    "PPO": _ON_POLICY
    | _BATCH
    | {
        "n_steps": Annotated[int, Field(ge=2, le=10**6)],
        "log_std_init": Annotated[float, Field(ge=-10, le=2)],
        "target_kl": _AMOUNT,
    },
    "SAC": _OFF_POLICY | {"ent_coef": _AMOUNT},
    "DQN": _OFF_POLICY
    | {
        "exploration_fraction": Annotated[float, Field(gt=0, le=1)],
        "exploration_initial_eps": _SHARE,
        "exploration_final_eps": _SHARE,
        "max_grad_norm": _AMOUNT,
    },
    "regression": _ALL | _BATCH | {"n_epochs": _COUNT},
}


def checked_hyperparameters(kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The kind's own, with `given` over them. Values may be text, as from a command line."""
    settable, chosen = SETTABLE[KINDS[kind].algorithm], dict(KINDS[kind].hyperparameters)
    if {"batch_size", "minibatches"} <= given.keys():
        raise ValueError("set batch_size or minibatches, not both")
    for name, value in given.items():
        if name not in settable:
            (nearest,) = difflib.get_close_matches(str(name), settable, n=1, cutoff=0)
            raise ValueError(
                f"{kind} has no hyperparameter {name!r}; did you mean {nearest}? "
                f"It has: {', '.join(sorted(settable))}"
            )
        try:
            chosen[name] = TypeAdapter(settable[name]).validate_python(value)
        except ValidationError as error:
            raise ValueError(f"{name} = {value!r}: {error.errors()[0]['msg'].lower()}") from None
        chosen.pop({"batch_size": "minibatches", "minibatches": "batch_size"}.get(name, ""), None)
    return chosen
