"""Observations, actions, and the option table that policies work from."""
