"""The experiments of J. W. Pearson and A. Potschka, "On Symmetric Positive Definite
Preconditioners for Multiple Saddle-Point Systems", run with ocp-saddle's own preconditioners."""
