"""What a user gives, checked: unknowns, time, bounds, Dirichlet conditions and constraints."""
