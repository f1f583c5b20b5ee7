"""The outer loop: its steps, the merit function that accepts them, and the verdict at the end.

It sees the problem as arrays, through the protocol `iterate.Problem`.
May import `_precondition` and `_base`.
"""
