"""The block orders in which the matrix of a step is tridiagonal."""
