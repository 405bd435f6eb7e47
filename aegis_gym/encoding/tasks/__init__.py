"""A slot as a queue of single tasks: their order, what an agent sees of each, and its answer.

All of it is computed from the slot's observation, so it can tell nothing of the true channel or
load, nor of how the slot's earlier tasks fare.
"""
