"""What `check` and `explain` print."""
