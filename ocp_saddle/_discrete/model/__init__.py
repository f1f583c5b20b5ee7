"""The discrete problem as arrays and matrices over all steps, in the solver's units."""
