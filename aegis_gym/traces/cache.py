"""Read each trace once."""

from aegis_gym.scenario.trace_sections import Trace
from aegis_gym.traces.replay import Replay


def replay_of(trace: Trace, slot_s: float, n_slots: int) -> Replay:
    """The recordings at this slot length. The first call tells the user what was mended."""
    parsed, key = trace.parsed, (slot_s, n_slots)
    if key not in parsed:
        if "recordings" not in parsed:
            from aegis_gym.traces.reader import read_recordings  # Imports pandas.

            parsed["recordings"] = read_recordings(trace)
        parsed[key] = Replay(parsed["recordings"], slot_s * trace.speedup, n_slots + 1)
    return parsed[key]
