"""What the data and the PDE's operator show at the start of a solve."""
