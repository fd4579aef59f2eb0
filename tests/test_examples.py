"""Every script and notebook in examples/ runs as a user would run it, with no problem raised."""

import runpy
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from matplotlib import image, pyplot
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parent.parent / "examples"
SCRIPTS, NOTEBOOKS = (sorted(EXAMPLES.glob(pattern)) for pattern in ("*.py", "*.ipynb"))

# Answers that are known from elsewhere, to as many digits as the Monte Carlo error allows.
ANSWERS = {
    "bootstrap": "0.776",
    "gibbs": "was 1891) = 0.2",
    "importance": "log evidence -26.0",
    "significance": "27.6786",
    "tracer": "VT = 5.0",
}
STRICT = "import warnings, ppl; warnings.simplefilter('error', ppl.InferenceWarning)"


@pytest.mark.filterwarnings("error::ppl.InferenceWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_prints_its_results_and_saves_its_picture(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed and ANSWERS.get(script.stem, "") in printed and "Problems:" not in printed
    if "savefig" in script.read_text(encoding="utf-8"):
        assert image.imread(tmp_path / f"{script.stem}.png").std() > 0


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Run cells in a kernel of this very interpreter, and give them back with their outputs."""
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))

    def run(cells):
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(STRICT), *cells])
        manager = KernelManager(transport="tcp" if sys.platform == "win32" else "ipc")
        manager.kernel_spec.argv[0] = sys.executable
        manager.ip = manager.ip if manager.transport == "tcp" else str(tmp_path / "k")
        client = NotebookClient(notebook, manager, resources={"metadata": {"path": tmp_path}})
        return client.execute(cleanup_kc=True).cells[1:]

    return run


def count(cell, kind):
    return sum(kind in output.get("data", {}) for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_from_top_to_bottom(path, execute):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear its outputs."
    cells = execute(notebook.cells)
    assert max(count(cell, "image/png") for cell in cells) == 1
    assert any(count(cell, "text/html") for cell in cells)


def test_a_figure_shows_once_in_jupyter(execute):
    shown = {
        "from ppl.inference import plots, smoothing\nx = [0.1, 0.5, 0.2]\nplots.trace(x)": 1,
        "smoothing.kde(x).plot()": 1,
        "figure = plots.qq(x)": 1,
        "figure": 1,
        "plots.trace(x);": 1,
        "display(plots.trace(x))": 1,
        "plots.trace(x)\nplots.qq(x)": 2,
        "import matplotlib.pyplot as plt\nplots.trace(x, ax=plt.gca())": 1,
    }
    cells = execute(list(map(nbformat.v4.new_code_cell, shown)))
    assert {cell.source: count(cell, "image/png") for cell in cells} == shown
