"""The notebooks run with no download. They assert their own key figures."""

import json
import re
import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
CLASSIFICATION = FOLDER / "4_node_classification.ipynb"


@pytest.fixture
def run(monkeypatch):
    """Execute a notebook, and return what it printed."""
    monkeypatch.setenv("TG_RSF_OFFLINE", "1")
    monkeypatch.delenv("TG_RSF_PLANETOID", raising=False)
    execute = runpy.run_path(str(FOLDER / "execute.py"))["execute"]

    def printed(path):
        outputs = [output for cell in execute(path).cells for output in cell.get("outputs", [])]
        text = "".join(output.get("text", "") for output in outputs)
        # tqdm warns unless ipywidgets is installed, and torch at PyG's first sparse matrix.
        assert not re.findall(r"Warning: (?!IProgress|Sparse ).*", text)
        return text

    return printed


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs(run, path):
    text = run(path)
    if path == CLASSIFICATION:
        assert "Using a generated graph" in text


@pytest.mark.slow
def test_classification_on_cora(run, monkeypatch, planetoid_folder):
    monkeypatch.setenv("TG_RSF_PLANETOID", str(planetoid_folder))
    text = run(CLASSIFICATION)
    assert "Using Cora" in text
    for method, known in [("tg_rsf.smooth", 82.4), ("RSFLabelPropagation", 71.3)]:
        found = re.search(rf"{method} +accuracy ([\d.]+)%", text)[1]
        assert float(found) == pytest.approx(known, abs=1)
    assert not (planetoid_folder / "Cora" / "processed").exists()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_is_stored_small_and_run_in_order(path):
    text = path.read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert len(text) < 500_000
    assert not re.search(r"[\s\"'(](/tmp/|/home/|/Users/|[A-Z]:\\\\)|site-packages", text)
