"""What builds the manual: its Markdown extensions, and its tables of results."""
