"""Measured traces: from the files that people have to one value for each slot."""
