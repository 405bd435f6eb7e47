"""All that relies on numba's internals. Each module has a slower stand-in in `fallbacks`."""
