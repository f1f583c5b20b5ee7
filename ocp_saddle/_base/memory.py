"""How much memory a run may use."""

import math
import os
import resource
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

_CGROUPS = Path("/sys/fs/cgroup")


def available_memory(comm: MPI.Comm) -> float:
    """In bytes, on all hosts together. A host has a limit, and so has each of its processes."""
    of_host: dict[str, float] = {}
    of_processes: dict[str, float] = defaultdict(float)
    limits = (MPI.Get_processor_name(), _host_memory(), _process_memory())
    for host, host_limit, process_limit in comm.allgather(limits):
        of_host[host] = host_limit
        of_processes[host] += process_limit
    return sum(min(of_host[host], of_processes[host]) for host in of_host)


def _host_memory() -> float:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [_text(file) for file in _limit_files()]
    return min([physical, _slurm_memory(), *(int(limit) for limit in limits if limit.isdigit())])


def _slurm_memory() -> float:
    """The job's share of this host, which SLURM may enforce without a cgroup. 0 stands for all."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdigit() else 0

    by_cores = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return (number("SLURM_MEM_PER_NODE") or by_cores or math.inf) * 2**20


def _process_memory() -> float:
    """`ulimit -v` limits the address space, some of which libraries reserve and never fill."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    mapped, resident = map(int, _text(Path("/proc/self/statm")).split()[:2] or ["0", "0"])
    return max(limit - (mapped - resident) * os.sysconf("SC_PAGE_SIZE"), 0)


def _limit_files() -> list[Path]:
    """A container or a scheduler may set a limit on this process's cgroup or any above it."""
    files = []
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in ("", "memory"):  # cgroups version 2 and 1
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(path.lstrip("/"))
            files += [_CGROUPS / controllers / level / name for level in (group, *group.parents)]
    return files


def _text(file: Path) -> str:
    try:
        return file.read_text().strip()
    except OSError:
        return ""
