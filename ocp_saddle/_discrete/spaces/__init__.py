"""Function spaces, and values at their nodes."""
