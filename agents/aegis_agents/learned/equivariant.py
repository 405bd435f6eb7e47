"""Stable-Baselines3 zips name `EquivariantPolicy` by this module, so it must stay importable."""

from aegis_agents.learned.networks.equivariant import EquivariantPolicy

__all__ = ["EquivariantPolicy"]
