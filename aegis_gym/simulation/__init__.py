"""The core: the gate, repair and settling of one slot.

It is given a slot's tasks and conditions, and later how the tasks were served. It does not know
whether these come from a drawn world or from a real system, nor what an agent sees of them.
"""
