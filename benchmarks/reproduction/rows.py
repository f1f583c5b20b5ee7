"""What an experiment yields: one row for each cell of a published table."""

from typing import Any

from .stopping import Solution

Row = dict[str, Any]


def row_of(solution: Solution, preconditioner: str, published: int) -> Row:
    return {
        "preconditioner": preconditioner,
        "unknowns": len(solution.x),
        "iterations": solution.iterations,
        "published": published,
        "seconds": solution.seconds,
    }
