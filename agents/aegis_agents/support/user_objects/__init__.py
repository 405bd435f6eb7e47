"""Copy, seed and recognise the objects that a user gives to an evaluation or a training run."""
