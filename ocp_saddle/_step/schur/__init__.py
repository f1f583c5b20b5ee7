"""Approximate inverses of the Schur complements."""
