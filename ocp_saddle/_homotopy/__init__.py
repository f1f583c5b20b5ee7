"""The paper's outer method: sequential homotopy steps, on active sets or in a barrier."""
