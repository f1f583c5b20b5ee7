"""Move rows of arrays between ranks."""

import math

import numpy as np
from mpi4py import MPI


class Route:
    """A fixed way of sending row i to rank `ranks[i]`, and of sending answers back."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def forward(self, rows: np.ndarray) -> np.ndarray:
        return self._swap(rows[self._order], self._sent, self._received)

    def back(self, rows: np.ndarray) -> np.ndarray:
        arrived = self._swap(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = math.prod(rows.shape[1:])
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived


class Lookup:
    """Fetches the `wanted` rows of any array of which this rank holds the next `held` rows."""

    def __init__(self, comm: MPI.Comm, held: int, wanted: np.ndarray) -> None:
        self._route = None
        self._asked_for = wanted
        if comm.size > 1:
            starts = np.cumsum([0, *comm.allgather(held)])
            holders = np.searchsorted(starts, wanted, side="right") - 1
            self._route = Route(comm, holders)
            self._asked_for = self._route.forward(wanted - starts[holders])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        found = rows[self._asked_for]
        return found if self._route is None else self._route.back(found)
