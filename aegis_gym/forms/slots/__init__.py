"""The forms in which the agent sees a whole slot, and asks for each of its tasks at once."""
