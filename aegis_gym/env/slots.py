"""The public class behind AegisEdge-v0."""

from aegis_gym.env.single import SingleEnv
from aegis_gym.forms import EdgeSlots


class AegisEdgeEnv(SingleEnv):
    """AegisEdge-v0: share bandwidth and compute among users, one whole slot in each step.

    Args:
        scenario: A `Scenario`, a nested dict, a file or a preset's name. If not given, it is the
            paper's.
        render_mode: "rgb_array", "ansi", "human" or None.
        covers: Further scenarios for which the observation's bounds must hold, or "varied".
        system: A function that takes the scenario and returns a real `System` to run on.
        **overrides: Fields of the scenario to change, such as `n_users=20`.

    Example:
        ```python
        env = gym.make("AegisEdge-v0", n_users=20, budget={"eta": 0.3})
        ```
    """

    _env_id = EdgeSlots.env_id
