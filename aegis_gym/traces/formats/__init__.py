"""Formats of places that say what they hold, so that the user names no column."""
