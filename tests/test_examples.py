"""The examples run, and print figures that make sense."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from torch_geometric.datasets import Planetoid

ROOT = Path(__file__).parents[1]


def percentages(text, label):
    return [float(figure) for figure in re.findall(rf"{label}\s+([\d.]+)%", text)]


def check_demo(output):
    assert max(percentages(output, "relative error")) < 2
    forests, exact, raw, label_forests, label_exact = percentages(output, "accuracy")
    assert forests == pytest.approx(exact, abs=1)
    assert forests > raw + 5
    assert label_forests == pytest.approx(label_exact, abs=0.7)


@pytest.fixture
def run_example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_demo_needs_no_data(run_example):
    check_demo(run_example("demo.py"))


def test_a_wrong_folder_does_not_start_a_download(run_example, tmp_path, monkeypatch):
    monkeypatch.setattr(Planetoid, "download", lambda self: pytest.fail("it tried to download"))
    with pytest.raises(SystemExit, match="Add --download"):
        run_example("demo.py", tmp_path)


def test_pre_transform(run_example, planetoid_folder):
    found = percentages(run_example("pre_transform.py", planetoid_folder, "CiteSeer"), "accuracy")
    assert found == pytest.approx([60.1, 72.1], abs=1)


def test_label_propagation(run_example, data_folder):
    found = percentages(run_example("label_propagation.py", data_folder, "PubMed"), "accuracy")
    assert found[1::2] == pytest.approx([71.2, 71.0], abs=0.7)


def test_trained_layer(run_example, data_folder):
    assert percentages(run_example("trained_layer.py", data_folder), "accuracy")[0] > 81


def test_large_graph(run_example):
    raw, propagated = percentages(run_example("large_graph.py", 20_000), "accuracy")
    assert raw < 40 < 70 < propagated


def test_learning_beats_the_fixed_start(run_example):
    start, only_q, both = percentages(run_example("learn_q.py"), "error")
    assert only_q < 0.95 * start
    assert both < 0.8 * only_q


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_on_an_install_outside_the_checkout(source, tmp_path):
    def python(*arguments):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    if source == "wheel":
        python("-m", "build", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    python("-m", "pip", "install", "--no-deps", "--target", "site", package)
    assert (tmp_path / "site" / "tg_rsf" / "py.typed").exists()
    script = (
        f"import sys; sys.path[:0] = ['site', {str(ROOT / 'examples')!r}]; import demo, tg_rsf; "
        "print(tg_rsf.__file__); demo.main()"
    )
    output = python("-c", script)
    assert str(ROOT) not in output
    check_demo(output)
