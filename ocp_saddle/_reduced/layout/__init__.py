"""Separable convex models for layouts of material, and the gap that ends them."""
