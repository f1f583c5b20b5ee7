"""The measured test for convergence, which every outer method must pass."""
