"""The forms in which each user decides alone, from its own view and the servers' broadcast."""
