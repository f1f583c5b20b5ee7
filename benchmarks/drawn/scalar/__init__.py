"""Drawn problems with one scalar state and one control."""
