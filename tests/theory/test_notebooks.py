"""The notebooks run, at the reduced size that MAKLA_QUICK=1 selects."""

import os
import pathlib
import re

import nbclient
import nbformat
import pytest

ROOT = pathlib.Path(__file__).parents[2]
NOTEBOOKS = ["1_first_tour", "2_the_proof", "3_scalings", "4_on_a_gpu", "5_other_samplers"]


def test_every_notebook_is_listed():
    assert sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb")) == NOTEBOOKS


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_runs_and_shows_its_results(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MAKLA_QUICK", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if name == "4_on_a_gpu":
        table = "".join(output.get("text", "") for output in outputs)
        assert re.search(r"cpu, JAX.*\nSampler.*\nMAKLA .*\d\nNUTS .*-\n", table), table
    else:
        assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
