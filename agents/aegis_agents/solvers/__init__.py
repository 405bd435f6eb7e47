"""From a table of values to a feasible choice for each user."""
