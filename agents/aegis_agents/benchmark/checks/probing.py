"""Try each contestant on a training seed, before it is evaluated."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from aegis_agents.benchmark.checks.outcomes import outcome_marks
from aegis_agents.benchmark.checks.pooling import pooling_marks
from aegis_agents.benchmark.checks.trial import FirstSlots, trial_decisions
from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.marks import (
    CONSULTS_ANOTHER,
    Mark,
    may_pool,
    may_see_outcomes,
    unknown_setup,
)
from aegis_agents.benchmark.running.per_user import EachUser
from aegis_agents.benchmark.running.predicting import CallError
from aegis_agents.benchmark.running.rollout import ModelPlayer, WrapperError
from aegis_agents.support.tolerance import checksums
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.episodes import Episodes
from aegis_gym.forms.users.stepper import REWARDS, SLOT_REWARDS
from aegis_gym.support.compiling import Array
from aegis_gym.support.user_code.errors import describe

_MASKS_ADVICE = "to get the masks of this episode, give your function a parameter action_masks"
_CENTRAL = "it is listed with the central policies"
_NO_BOUND = "the bound does not hold for it"
_REWARD_ADVICE = (
    "state the reward that it was trained on, as in "
    'aegis_agents.Agent(model, wrap, per_user=True, reward="own")'
)
Findings = dict[Mark, str]
"""Each mark, and what the warning about it adds."""


class _Watching(FirstSlots):
    """Notices if any other episodes are used once the agent's own has begun."""

    consults_another = False
    _uses_at_reset: int | None = None

    def before_decision(self, episodes: Episodes) -> None:
        if self._uses_at_reset is None:
            self._uses_at_reset = episodes.uses_of_others()
        self.consults_another = episodes.uses_of_others() != self._uses_at_reset


def _raised(error: BaseException) -> str:
    return f"raised an exception in a trial ({describe(error)})"


def _rewards_of(player: ModelPlayer) -> tuple[str, ...]:
    return REWARDS if player.form.is_multi_agent else SLOT_REWARDS


def reads_its_rewards(agent: Snapshot[Any], player: ModelPlayer, decisions: Array) -> bool:
    """A PettingZoo wrapper can show the model its last reward, and there are several to show. The
    `decisions` are those of a trial under the default reward."""
    for reward in _rewards_of(player)[1:]:
        if not np.array_equal(trial_decisions(agent, FirstSlots(), reward=reward), decisions):
            # If it does not repeat, another check says so.
            return np.array_equal(trial_decisions(agent, FirstSlots()), decisions)
    return False


def _reward_findings(agent: Snapshot[Any], player: ModelPlayer, decisions: Array) -> Findings:
    if not reads_its_rewards(agent, player, decisions):
        return {}
    difference = f'reads its rewards, and gets "{_rewards_of(player)[0]}" since it states none'
    return {unknown_setup(difference): _REWARD_ADVICE}


def _try_wrappers(
    contestant: Contestant, agent: Snapshot[Any], player: ModelPlayer, findings: Findings
) -> None:
    """Play the plain trial, and add to `findings` what the agent gets beyond its observations."""
    decisions = trial_decisions(agent, watching := _Watching())
    # It may read weights from anywhere, so its behaviour is compared too.
    contestant.checksums += checksums(np.moveaxis(decisions, -1, 0))
    if watching.consults_another:
        findings[CONSULTS_ANOTHER] = _MASKS_ADVICE
    if not contestant.sees_environment:
        return
    if not any(mark.outside_bound for mark in findings):
        marks = outcome_marks(agent, decisions, player.form.steps_by_task)
        findings |= dict.fromkeys(marks, _NO_BOUND)
    if player.has_pettingzoo_wrappers and player.reward is None:
        findings |= _reward_findings(agent, player, decisions)


def _pooling_marks(contestant: Contestant, agent: Snapshot[Any], player: ModelPlayer) -> list[Mark]:
    gets_single_rows = isinstance(player.model, EachUser) and not contestant.sees_environment
    try:
        return pooling_marks(agent, gets_single_rows)
    except (Exception, SystemExit) as error:
        return [] if gets_single_rows else [may_pool(_raised(error))]


def _try_out(contestant: Contestant) -> None:
    """If the agent raises, its episodes will report that. But it has then passed no check."""
    findings: Findings = {}
    for setting, player in contestant.players.items():
        if not isinstance(player, ModelPlayer):
            continue
        agent = contestant.trial_episodes[setting].player
        try:
            _try_wrappers(contestant, agent, player, findings)
        except WrapperError as error:
            raise ValueError(
                f"{contestant.name}: {error}; mend the wrap of its aegis_agents.Agent"
            ) from None
        except CallError as error:
            raise ValueError(f"{contestant.name}: {error}") from None
        except (Exception, SystemExit) as error:
            is_in_doubt = contestant.sees_environment and player.form.steps_by_task
            if is_in_doubt and not any(mark.outside_bound for mark in findings):
                findings[may_see_outcomes(_raised(error))] = _NO_BOUND
        if player.form.is_multi_agent and contestant.decides_alone:
            marks = _pooling_marks(contestant, agent, player)
            findings |= dict.fromkeys(marks, _CENTRAL)
            contestant.decides_alone = not marks
    for mark, advice in findings.items():
        warnings.warn(f"{contestant.name} {mark.text}; {advice}", stacklevel=1)
        contestant.marks.append(mark)


def warn_of_uncopied(uncopied: Mapping[str, Iterable[str]]) -> None:
    """`uncopied` has, by the name of a contestant or of a measure, what its copies share."""
    holders = defaultdict[str, list[str]](list)
    for name, objects in uncopied.items():
        for words in dict.fromkeys(objects):
            holders[words].append(name)
    for words, names in holders.items():
        warnings.warn(
            f"{', '.join(names)}: we cannot copy {words}. All episodes share it, and so do our "
            "trial episodes. The rest is copied for each episode",
            stacklevel=1,
        )


def try_out(contestants: Sequence[Contestant]) -> None:
    """Say what their copies share, and give the contestants their checksums and their marks."""
    uncopied = defaultdict[str, list[str]](list)
    for contestant in contestants:
        for episode in contestant.trial_episodes.values():
            uncopied[contestant.name] += episode.player.uncopied
    warn_of_uncopied(uncopied)
    for contestant in contestants:
        _try_out(contestant)
