"""From the UFL statement to residuals and derivatives at a point."""
