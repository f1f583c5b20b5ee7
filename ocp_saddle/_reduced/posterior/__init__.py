"""Laplace's approximation of the posterior: the inverse of Gauss and Newton's Hessian."""
