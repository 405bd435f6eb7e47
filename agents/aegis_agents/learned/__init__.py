"""Policies that are trained, and their training. Only this package imports torch."""
