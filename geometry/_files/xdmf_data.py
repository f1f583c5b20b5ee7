"""The numbers in XDMF's DataItems, inline or in HDF5 files."""

import math
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ocp_saddle._base.errors import InputError

from .child import ask


class Data:
    """Gives the numbers of any of `parents`. One child process fetches all that are in HDF5."""

    def __init__(self, parents: Iterable[Element], folder: Path) -> None:
        self._folder = folder
        items = [item for parent in parents for item in parent.findall("DataItem[@Format='HDF']")]
        places = sorted({place for place in map(self._place, items) if place[0].is_file()})
        answers = ask("h5py", *(str(part) for place in places for part in place)) if places else []
        self._datasets = dict(zip(places, answers, strict=True))

    def numbers(self, parent: Element) -> np.ndarray:
        """As a flat array."""
        item = parent.find("DataItem")
        if item is None or not item.get("Dimensions"):
            raise InputError(f"a {parent.tag} has no DataItem with Dimensions")
        count = math.prod(int(length) for length in item.attrib["Dimensions"].split())
        storage = item.get("Format", "XML")
        if count == 0:
            return np.empty(0)
        if storage == "XML":
            numbers = np.array((item.text or "").split(), dtype=float)
        elif storage == "HDF":
            numbers = self._dataset(item)
        else:
            raise InputError(f"its data have the format {storage}; only HDF and XML are supported")
        if len(numbers) != count:
            raise InputError(f"a {parent.tag} has {len(numbers)} numbers instead of {count}")
        return numbers

    def integers(self, parent: Element) -> np.ndarray:
        numbers = self.numbers(parent)
        if not are_whole(numbers):
            raise InputError(f"a {parent.tag} has numbers that are not whole")
        return numbers.astype(np.int64)

    def _place(self, item: Element) -> tuple[Path, str]:
        name, _, dataset = (item.text or "").strip().rpartition(":")
        return self._folder / name, dataset

    def _dataset(self, item: Element) -> np.ndarray:
        place = self._place(item)
        answer = self._datasets.get(place, "is missing")
        if isinstance(answer, str):
            raise InputError(f"its data file {place[0]} {answer}")
        return answer.ravel()


def are_whole(numbers: np.ndarray) -> bool:
    """From 2^53 on, every float is whole, so that says nothing."""
    if numbers.dtype.kind != "f":
        return True
    return bool(np.all((np.abs(numbers) < 2.0**53) & (numbers == np.round(numbers))))
