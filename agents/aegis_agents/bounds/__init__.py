"""Limits on return. They read the world, and so are no policies."""
