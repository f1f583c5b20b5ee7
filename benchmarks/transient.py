"""Heat control with control bounds.

cost    its time in forward simulations, and its peak memory in vectors over space and time
speed   its time against adjoint methods
growth  its time and memory at ten times the steps

`--cells 48 --steps 30` is a size for development. Without --cells, cost has 96 cells a side.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.comparison import contest, moving_spot
from benchmarks.comparison.contest import Peer, Square
from benchmarks.measuring import Figures, hardware, isolated, print_table

PEERS = {
    "by-hand": Peer("hand-written adjoint, L-BFGS-B in L2", moving_spot.by_hand),
    "taped": Peer("dolfinx-adjoint, L-BFGS-B in L2", moving_spot.taped, "dolfinx_adjoint"),
}


def solve(square: Square, steps: int, limit: float, alpha: float = moving_spot.ALPHA) -> Figures:
    return contest.finished(isolated(moving_spot.ours, square, steps, limit, alpha))


def simulation_seconds(square: Square, steps: int) -> float:
    unit = isolated(moving_spot.simulation, square, steps)
    assert unit is not None
    return float(unit["seconds"])


def cost(square: Square, arguments: argparse.Namespace) -> None:
    steps = arguments.steps or 60
    vector = 8 * steps * (square.cells + 1) ** 2 / 2**20  # in MB

    def rows() -> Iterator[list[str]]:
        for alpha in (1e-5, 1e-8):
            run, unit = (
                solve(square, steps, arguments.limit, alpha),
                simulation_seconds(square, steps),
            )
            vectors = (run["megabytes"] - run["megabytes_at_rest"]) / vector
            figures = f"{run['seconds']:.1f}", f"{run['seconds'] / unit:.0f}", f"{vectors:.0f}"
            yield [f"{alpha:g}", *figures, f"{len(run['steps'])} ({run['iterations']})"]

    print(f"\n{steps} steps. A forward simulation has one factorisation, by SuperLU.")
    header = ["alpha", "seconds", "simulations", "vectors above an idle process"]
    print_table([*header, "outer steps (iterations)"], rows())


def speed(square: Square, arguments: argparse.Namespace) -> None:
    steps, peers = arguments.steps or 100, [PEERS[name] for name in arguments.peers]
    ours, unit = solve(square, steps, arguments.limit), simulation_seconds(square, steps)
    costs = [seconds / unit for seconds in (contest.our_seconds(ours), ours["seconds"])]
    print(f"\n{steps} steps, objective {ours['objective']:.9e}.")
    print(f"One forward simulation, with one factorisation, takes {unit:.3f} s.")
    print(f"ocp-saddle costs {costs[0]:.0f} of them to 1e-7, and {costs[1]:.0f} to its tolerance.")
    print_table(contest.HEADER, contest.rows(ours, peers, arguments.patience, square, steps))


def growth(square: Square, arguments: argparse.Namespace) -> None:
    def rows() -> Iterator[list[str]]:
        measured = []
        for steps in (arguments.fewest, 10 * arguments.fewest):
            run = solve(square, steps, arguments.limit)
            peak = run["megabytes"]
            measured.append([run["seconds"], peak, peak - run["megabytes_at_rest"]])
            work = f"{len(run['steps'])} ({run['iterations']})"
            yield [str(steps), *(f"{value:.1f}" for value in measured[-1]), work]
        yield ["ratio", *(f"{b / a:.1f}" for a, b in zip(*measured, strict=True)), ""]

    header = ["steps", "seconds", "peak MB", "MB above an idle process", "outer steps (iterations)"]
    print_table(header, rows())


def main() -> None:
    studies = {study.__name__: study for study in (cost, speed, growth)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"of: {', '.join(studies)} (all)")
    add("--steps", type=int, metavar="N", help="in the studies of cost (60) and speed (100)")
    add("--fewest", type=int, default=20, metavar="N", help="growth is from N to 10 N steps (20)")
    contest.add_options(parser, Square(128, 2), PEERS)
    parser.set_defaults(cells=None)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"unknown study {unknown.pop()!r}")
    print(f"One core each, on {hardware()}")
    cells = arguments.cells
    for name in arguments.studies or studies:
        arguments.cells = cells or (96 if name == "cost" else 128)
        square = contest.chosen_square(parser, arguments)
        print(
            f"\n{square.cells} cells a side, ocp-saddle from {square.cells >> square.refinements}"
        )
        studies[name](square, arguments)


if __name__ == "__main__":
    main()
