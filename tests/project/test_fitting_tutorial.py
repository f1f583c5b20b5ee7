"""The fitting tutorial recovers the flux from which its readings were made."""

import re

import numpy as np
import pytest
from manual import ROOT, save_files


def test_it_finds_the_true_flux_in_forty_lines(tmp_path, monkeypatch):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "fitting.md").read_text(), re.S)
    assert len(code.splitlines()) <= 40 and "dolfinx" not in code
    monkeypatch.chdir(save_files(tmp_path))
    exec(code, names := {})
    middles = np.arange(2.0, 60.0, 4.0)
    truth = 1e5 * np.sin(np.pi * np.minimum(middles, 40) / 40) ** 2
    assert names["flux"] == pytest.approx(truth, abs=1e4)  # a tenth of the peak
    assert np.all(np.diff(names["chi2"]) < 0) and np.all(
        np.diff(names["cost"] / names["weights"]) > 0
    )
    assert all((tmp_path / name).stat().st_size > 5000 for name in ("fit.png", "l-curve.png"))
