"""Sizes beyond which input is refused before anything is allocated."""

from numbers import Integral

MAX_USERS = 100_000
MAX_SLOTS = 1_000_000
MAX_LEVELS = 64
MAX_SERVERS = 1024
MAX_VARIANTS = 256
MAX_OPTIONS = 50_000_000
"""Users x servers x variants x bandwidth levels x compute levels."""
MAX_ENVS = 65_536
MAX_WORLD_CELLS = 100_000_000
"""Environments x users x servers x (slots + 1); a cell takes up to 41 bytes."""
MAX_RADII_TRAVELLED = 20_000_000
"""Top speed x episode length x users, over the cell's radius: about the number of waypoints."""
MAX_SCENARIO_BYTES = 20_000_000
MAX_TRACE_BYTES = 250_000_000
MAX_TRACE_SLOTS = 50_000_000
"""Slots in all the files of one trace, once they are brought to the slot length."""


def check_world_size(num_envs: int, n_users: int, n_servers: int, n_slots: int) -> None:
    cells = num_envs * n_users * n_servers * (n_slots + 1)
    if cells > MAX_WORLD_CELLS:
        servers = f" x {n_servers:,} servers" if n_servers > 1 else ""
        raise ValueError(
            f"{num_envs:,} environment(s) x {n_users:,} users{servers} x ({n_slots:,} + 1) slots "
            f"make {cells:,} cells; the limit is {MAX_WORLD_CELLS:,}"
        )


def checked_count(name: str, value: object, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= highest:
        raise ValueError(f"{name} must be a whole number from 1 to {highest:,}, got {value!r}")
    return int(value)
