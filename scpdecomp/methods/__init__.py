"""The algorithms, one a file. Each is frozen options with `start` and `step`."""
