"""What changes in a study if it runs on a real system."""

import contextlib
import inspect
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from aegis_agents.benchmark.checks.probing import reads_its_rewards
from aegis_agents.benchmark.checks.trial import FirstSlots, trial_decisions
from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.running.rollout import ModelPlayer
from aegis_agents.benchmark.study import Study
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.forms.users.stepper import MEASURED_REWARD
from aegis_gym.support.digests import digest
from aegis_gym.support.user_code.modules import has_py_suffix, split_reference
from aegis_gym.systems import SystemLike, refuse_perfect_estimate

_PLAIN = (str, int, float, bool, Path, type(None))


def check_choices(study: Study) -> None:
    if study.explain:
        raise ValueError(
            "explain needs the outcome of options that were never run, which a real system cannot "
            "give; leave it out, or explain the policies in the simulator"
        )
    if study.suite:
        raise ValueError(
            "the suite fixes its worlds and needs the bound, so it cannot run on a real system"
        )
    if study.cluster or study.jobs not in (None, 1):
        warnings.warn(
            "jobs and cluster have no effect on a real system, whose episodes run one at a time in "
            "this process",
            stacklevel=1,
        )


def _reads_difference_reward(player: ModelPlayer, agent: Snapshot[Any]) -> bool:
    if not (player.form.is_multi_agent and player.has_pettingzoo_wrappers):
        return False
    if player.reward not in (None, "difference"):
        return False
    with contextlib.suppress(Exception):  # Its episodes will report that.
        return reads_its_rewards(agent, player, trial_decisions(agent, FirstSlots()))
    return False


def check_contestants(contestants: Sequence[Contestant]) -> None:
    for contestant in contestants:
        for setting, player in contestant.players.items():
            refuse_perfect_estimate(player.scenario)
            agent = contestant.trial_episodes[setting].player
            if isinstance(player, ModelPlayer) and _reads_difference_reward(player, agent):
                raise ValueError(
                    f'{contestant.name} seems to read the reward "difference", which a real system '
                    f'cannot give; state another, as in Agent(..., reward="{MEASURED_REWARD}")'
                )


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if isinstance(value, tuple) else isinstance(value, _PLAIN)


def identity_of(given: SystemLike, factory: Any) -> dict[str, str]:
    """The system's name, and a digest of its code. Of the values that it holds, only the
    constant arguments of a `partial` count, since the others may change while it runs."""
    arguments = []
    while isinstance(factory, partial):
        arguments += [*enumerate(factory.args), *factory.keywords.items()]
        factory = factory.func
    if not inspect.isroutine(factory) and not inspect.isclass(factory):
        factory = type(factory)
    name = factory.__name__
    code = b""
    with contextlib.suppress(OSError, TypeError):  # It has no source, as in a console.
        code = inspect.getsource(factory).strip().encode()
    if isinstance(given, str) and (reference := split_reference(given)):
        where, attribute = reference
        name = f"{Path(where).name}:{attribute}"
        if has_py_suffix(where):
            code = Path(where).read_bytes().replace(b"\r\n", b"\n")
    stated = repr([(key, value) for key, value in arguments if _is_constant(value)])
    return {"name": name, "code": digest([code, stated.encode()])}
