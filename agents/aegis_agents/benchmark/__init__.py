"""Run policies on matched seeds and keep the results."""
