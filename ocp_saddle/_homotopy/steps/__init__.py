"""The two kinds of homotopy step: on an active set, and in the barrier."""
