"""Observations, actions, and the tables over the levels that policies work from."""
