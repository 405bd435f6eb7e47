"""Find a trace's files, and unpack them into text."""
