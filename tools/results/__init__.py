"""Make the manual's tables of results from result folders. Run it with `make results`."""
