"""The sequential homotopy loop. It sees residuals, norms and a step solver, but no UFL."""
