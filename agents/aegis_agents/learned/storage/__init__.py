"""The files of a training run: the agent, its checkpoint and its learning curve."""
