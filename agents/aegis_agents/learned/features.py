"""Stored environment specs name `UserRows` by this module, so it must stay importable."""

from aegis_agents.learned.views.user_rows import UserRows

__all__ = ["UserRows"]
