"""The supervisor: it owns the links, the runs and the limits, on one thread, and runs no user code itself."""
