"""The forms in which one step decides one task.

A slot is a queue of single tasks. Their order, and what an agent sees of each, are computed from
the slot's observation. So they tell nothing of the true channel or load, nor of how the slot's
earlier tasks fare.
"""
