"""Policies that follow a rule: AEGIS, its baselines and the planners."""
