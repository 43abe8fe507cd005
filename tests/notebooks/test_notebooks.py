"""Each notebook runs from top to bottom, draws its pictures, and shows what it claims."""

import ast
import re
from pathlib import Path
from statistics import mean

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Executes a notebook, and returns the value of an expression after its last cell."""
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))

    def execute(name, expression):
        notebook = nbformat.read(NOTEBOOKS / name, as_version=4)
        stored = pictures(notebook)
        notebook.cells.append(nbformat.v4.new_code_cell(f"print(repr(({expression})))"))
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
        assert pictures(notebook) == stored > 0
        return ast.literal_eval(notebook.cells[-1].outputs[0].text)

    return execute


def test_the_first_inversion_finds_the_cyst(run):
    misfits, scores = run("1_first_inversion.ipynb", "misfits, scores")
    assert misfits[-1] < min(misfits[0], 0.03)
    assert scores["rmse"] < 0.3 * scores["rmse_of_1540"]


def test_the_optimiser_and_the_unrolled_network_lower_their_losses(run):
    unseen = "((unrolled - truth).norm() / truth.norm()).item()"
    losses, training, error = run("2_operator_and_autograd.ipynb", f"losses, training_losses, {unseen}")
    assert losses[-1] < 0.05 * losses[0]
    assert mean(training[-10:]) < 0.5 * mean(training[:10])
    assert error < 0.7


def test_every_own_prior_improves_on_the_start(run):
    start = "(truth.speed - 1540).square().mean().sqrt().item()"
    training, errors, start_error = run("3_your_own_prior.ipynb", f"training_losses, errors, {start}")
    assert mean(training[-10:]) < 0.5 * mean(training[:10])
    assert max(errors.values()) < 0.6 * start_error
    assert errors["network"] < errors["function"]


def test_the_clinical_scan_gives_the_nodules_speed(run):
    speed, gain = run("4_a_clinical_scan.ipynb", "speed, result.focus.coherence / result.focus.plain_coherence")
    assert speed == pytest.approx(1600, abs=15)
    assert gain > 1


def test_the_weight_and_the_network_learn_through_the_inversion(run):
    tv, network, errors = run("5_through_the_inversion.ipynb", "tv_losses, network_losses, errors")
    assert tv[-1] < tv[0]
    assert network[-1] < 0.95 * network[0]
    assert errors["Network"] < errors["TV"]


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_stored_outputs_hold_no_warning_or_path(path):
    for output in outputs(nbformat.read(path, as_version=4)):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert not re.search(r"/\w+/", output.get("text", ""))
