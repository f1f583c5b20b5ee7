"""Solves with the PDE alone: Newton's method, and inverses of its operator K."""
