"""The outer method that iterates on the controls alone, with the PDE solved at every point."""
