"""What users call: `ControlProblem`, `Result`, `solve_refined` and the helpers, and the run behind.

May import every package but `_cli` and `forms`.
"""
