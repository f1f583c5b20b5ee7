"""Samples a result on all ranks, into the views that rank 0 draws."""
