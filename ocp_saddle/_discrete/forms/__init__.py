"""The statement's forms: differentiated and compiled once, and assembled at one step."""
