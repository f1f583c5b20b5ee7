"""The terms of the objective. `term.py` has the protocol, and each kind has a file."""
