"""Slots and episodes. The simulator is the only owner of state."""
