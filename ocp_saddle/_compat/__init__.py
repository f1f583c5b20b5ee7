"""Differences between DOLFINx releases (0.5 to 0.11), detected by feature."""
