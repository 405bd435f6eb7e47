"""The public classes behind AegisOffload-v0 and AegisOffloadTasks-v0."""

from aegis_gym.env.single import MaskedEnv, SingleEnv
from aegis_gym.forms import OffloadSlots, OffloadTasks


class AegisOffloadEnv(SingleEnv):
    """AegisOffload-v0: give each task of a slot a place, a variant and two levels.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            preset "offload".
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        system: A function that takes the scenario and returns a real `System` to run on.
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    _env_id = OffloadSlots.env_id


class AegisOffloadTasksEnv(MaskedEnv):
    """AegisOffloadTasks-v0: the problem of `AegisOffloadEnv`, one task in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            preset "offload".
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        system: A function that takes the scenario and returns a real `System` to run on.
        **overrides: Fields of the scenario to change, such as `n_users=20`.
    """

    _env_id = OffloadTasks.env_id
