"""The program that reads HDF5, in a process of its own: PROGRAM OUTPUT [FILE DATASET]...

h5py and DOLFINx may each bring an HDF5 library, and two in one process can crash it. So this
imports nothing from the package, and the package never imports h5py.
"""

import os
import pickle
import sys
from pathlib import Path
from typing import Any

# Many clusters' file systems have no locks. HDF5 reads this as it loads.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

import h5py


def _read(file: str, name: str) -> Any:
    """The numbers of a dataset, or as text what is wrong with its file."""
    try:
        with h5py.File(file, "r") as data:
            dataset = data.get(name)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
                return f"has no array of numbers called {name}"
            storage = dataset.id.get_create_plist()
            for code, *_ in map(storage.get_filter, range(storage.get_nfilters())):
                if not h5py.h5z.filter_avail(code):
                    return f"is compressed with HDF5 filter {code}, which h5py lacks; use gzip"
            return dataset[...]
    except PermissionError:
        return "may not be read: permission denied"
    except (OSError, KeyError, RuntimeError, ValueError):
        return "is damaged, or is not HDF5"


def main(output: str, *places: str) -> None:
    answer = list(map(_read, places[::2], places[1::2]))
    with Path(output).open("wb") as file:
        pickle.dump(answer, file, protocol=pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    main(*sys.argv[1:])
