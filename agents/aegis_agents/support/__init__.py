"""Plumbing that knows nothing of any policy."""
