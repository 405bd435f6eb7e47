"""What all algorithms share: the plan of a run, its rounds and their validation."""
