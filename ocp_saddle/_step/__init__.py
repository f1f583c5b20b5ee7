"""The linear system of one homotopy step, its Schur approximations and its solvers."""
