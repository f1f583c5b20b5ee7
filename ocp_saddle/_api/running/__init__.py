"""One run of an outer method: its start, its checkpoints and its result."""
