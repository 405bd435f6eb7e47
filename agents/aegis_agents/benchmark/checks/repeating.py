"""Check that a contestant's episodes do not depend on those before them.

We copy the user's objects for each episode, but we can never find every place where a program keeps
state. So this check looks only at behaviour. The very first episode that a contestant plays is
played again after its last one. If the two differ, some state has outlived an episode.
"""

import warnings
from collections.abc import Sequence

from aegis_agents.benchmark.contestant import Contestant
from aegis_agents.benchmark.marks import DOES_NOT_REPEAT
from aegis_agents.benchmark.running.episode import Episode, Key, key_of, play_here
from aegis_agents.benchmark.running.jobs import play
from aegis_agents.benchmark.running.recorder import RecordingOptions
from aegis_agents.support.tolerance import agree
from aegis_agents.support.user_objects.copying import Snapshot

_ADVICE = (
    "Its scores may differ from those of a fresh agent. Keep its state and its generators in the "
    "agent's own object or in your own modules, and not in a library, a file or an object that "
    "cannot be copied"
)


def play_first_episodes(contestants: Sequence[Contestant]) -> None:
    """Call it before any trial. It leaves out the players that can have no state."""
    recording = Snapshot(RecordingOptions())
    for contestant in contestants:
        for setting, episode in contestant.trial_episodes.items():
            if contestant.players[setting].may_have_state():
                (record,) = play_here([episode], recording)
                contestant.first_metrics[setting] = record.get("metrics")


def unrepeated(contestants: Sequence[Contestant], processes: int, cluster: str | None) -> list[str]:
    """Play the first episodes again, and warn of those that differ. The result has their names.

    They are played here, where the trials ran, and also in the workers, where the episodes ran.
    """
    episodes: list[Episode] = []
    expected: dict[Key, dict[str, float] | None] = {}
    for contestant in contestants:
        for setting, metrics in contestant.first_metrics.items():
            episodes.append(contestant.trial_episodes[setting])
            expected[episodes[-1].key] = metrics
    recording = Snapshot(RecordingOptions())
    records = list(play_here(episodes, recording))
    if cluster or processes > 1:
        travelling = [episode for episode in episodes if episode.player.can_travel]
        with warnings.catch_warnings(action="ignore"):  # The episodes have said it all.
            records += play(travelling, set(expected), recording, processes, cluster)
    names = dict.fromkeys(
        record["policy"]
        for record in records
        if not agree(record.get("metrics"), expected[key_of(record)])
    )
    for name in names:
        warnings.warn(f"{name} {DOES_NOT_REPEAT.text}. {_ADVICE}", stacklevel=1)
    return list(names)
