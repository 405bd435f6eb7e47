"""What the per-user networks see: a row of features for each user."""
