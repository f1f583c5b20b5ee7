"""The line search that accepts a homotopy step, and its merit function."""
