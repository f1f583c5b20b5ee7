"""Markdown tables of the measured figures, with the published ones in brackets."""

from collections.abc import Callable, Sequence

from .eigenvalues import NEAR
from .rows import Row

_NAMES = {"diagonal": "P_D", "pk": "P_k"}
_PARAMETERS = {"alpha": "alpha", "lambda": "lambda", "chebyshev_steps": "steps"}


def margin(row: Row) -> float:
    """How far a count may be from the published one, given another multigrid and other draws."""
    return 0.15 * row["published"] + 3 if "level" in row else 0.1 * row["published"]


def sweep_tables(rows: Sequence[Row]) -> str:
    """Iterations by level and parameters, a table for each preconditioner."""
    parts = []
    for name, label in _NAMES.items():
        own = [row for row in rows if row["preconditioner"] == name]
        parts.append(f"MINRES iterations with {label} (published)\n\n{_by_level(own, _count)}")
    return "\n\n".join(parts)


def double_tables(rows: Sequence[Row]) -> str:
    errors = _by_level(rows, lambda row: f"{row['control_error']:.0e}")
    return f"{sweep_tables(rows)}\n\nRelative L2 error in the control, P_D / P_k\n\n{errors}"


def random_table(rows: Sequence[Row]) -> str:
    body = _grid(rows, lambda row: _NAMES[row["preconditioner"]], lambda row: str(row["k"]), _count)
    return f"Mean MINRES iterations (published)\n\n{_markdown('k', body)}"


def outer_table(rows: Sequence[Row]) -> str:
    body = _grid(rows, lambda row: "steps", _mesh_size, _count)
    body |= _grid(rows, lambda row: "objective", _mesh_size, lambda row: f"{row['objective']:.7f}")
    return f"Homotopy steps (published)\n\n{_markdown('h', body)}"


def bounds_table(rows: Sequence[Row]) -> str:
    body = {
        str(row["k"]): {
            "measured": _intervals(row["intervals"]),
            "proven": _intervals(row["published"]),
        }
        for row in rows
    }
    return f"Eigenvalues of P_D^-1 A\n\n{_markdown('k', body)}"


def spectra_table(rows: Sequence[Row]) -> str:
    def cell(row: Row) -> str:
        return f"{_intervals(row['intervals'])}; {row['clustered']:.0%}"

    body = _grid(rows, lambda row: str(row["k"]), lambda row: _NAMES[row["preconditioner"]], cell)
    return f"Eigenvalues of P^-1 A; the share within {NEAR} of +1 or -1\n\n{_markdown('k', body)}"


def legend(rows: Sequence[Row]) -> str:
    if not any(_stands_out(row) for row in rows if "iterations" in row):
        return ""
    allowed = "15% + 3" if "level" in rows[0] else "10%"
    return f"\n\n! more than {allowed} from the published count"


def _stands_out(row: Row) -> bool:
    return abs(row["iterations"] - row["published"]) > margin(row)


def _count(row: Row) -> str:
    digits = 1 if isinstance(row["iterations"], float) else 0
    counts = f"{row['iterations']:.{digits}f} ({row['published']:.{digits}f})"
    return counts + " !" * _stands_out(row)


def _intervals(ends: Sequence[float]) -> str:
    return "[{:.3f}, {:.3f}], [{:.3f}, {:.3f}]".format(*ends)


def _mesh_size(row: Row) -> str:
    return f"2^-{row['level']}"


def _by_level(rows: Sequence[Row], cell: Callable[[Row], str]) -> str:
    varied = [key for key in _PARAMETERS if len({row.get(key) for row in rows}) > 1]
    body = _grid(
        rows,
        lambda row: f"{_mesh_size(row)} ({row['unknowns']:,})",
        lambda row: ", ".join(f"{_PARAMETERS[key]} {row[key]:g}" for key in varied),
        cell,
    )
    return _markdown("h (unknowns)", body)


def _grid(
    rows: Sequence[Row],
    line: Callable[[Row], str],
    column: Callable[[Row], str],
    cell: Callable[[Row], str],
) -> dict[str, dict[str, str]]:
    """Rows that fall into one cell share it."""
    body: dict[str, dict[str, str]] = {}
    for row in rows:
        cells, key = body.setdefault(line(row), {}), column(row)
        cells[key] = f"{cells[key]} / {cell(row)}" if key in cells else cell(row)
    return body


def _markdown(corner: str, body: dict[str, dict[str, str]]) -> str:
    header = [corner, *next(iter(body.values()))]
    lines = [header, *([name, *cells.values()] for name, cells in body.items())]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
