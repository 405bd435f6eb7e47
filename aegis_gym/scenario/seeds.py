"""Which seeds are for what."""

FIRST_TRAINING_SEED = 1_000_000
"""Seeds below this are for evaluation alone."""
