"""`lookahead`: it forecasts the next slot, and values the budget that a task would spend."""
