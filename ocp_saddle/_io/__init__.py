"""Files, pictures, checkpoints and the progress table. It speaks Functions and plain records.

May import `geometry`, `_discrete`, `linalg` and `_base`.
"""
