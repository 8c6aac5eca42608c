"""Every benchmark runs at a toy size, and the docs show the figures that the runner kept."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
RUNNER = FOLDER / "run.py"
SCRIPTS = sorted(
    path for path in FOLDER.glob("*.py") if "__main__" in path.read_text("utf-8") and path != RUNNER
)
TABLES = runpy.run_path(str(FOLDER / "tables.py"))

TOY = """
import numpy, tg_rsf
from harness import best_times, loss_below, print_table, run_parts

def speed():
    best_times({"nothing": int}, rounds=tg_rsf.SECONDS)
    row = ["grid", numpy.float32(tg_rsf.SECONDS), loss_below(1, 0.5), loss_below(1, 1234.5)]
    print_table("Speed", ["graph", "seconds", "one peer", "another"], [row])

def broken():
    raise RuntimeError("on purpose")

run_parts("", speed, broken)
"""


@pytest.mark.slow
@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_it_prints_a_table(script, tmp_path):
    environment = {**os.environ, "TG_RSF_SMOKE": "1", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, timeout=600
    )
    assert done.returncode == 0, done.stderr.decode()
    assert b"| --- |" in done.stdout


@pytest.mark.parametrize("path", list(TABLES["pages"]()), ids=lambda path: path.name)
def test_a_page_shows_the_recorded_figures(path):
    page = path.read_text(encoding="utf-8")
    names = [match[2] for match in TABLES["MARKED"].finditer(page)]
    assert len(names) == page.count("<!-- table:") == page.count("<!-- end -->")
    assert not [name for name in names if not TABLES["shown"](name)], "run 'run.py record NAME'"
    assert page == TABLES["filled"](page), "run 'benchmarks/run.py tables'"


@pytest.mark.slow
def test_the_runner_records_and_compares_in_a_toy_repository(tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    def commit(seconds):
        (tmp_path / "tg_rsf" / "__init__.py").write_text(f"SECONDS = {seconds}")
        run("git", "add", "tg_rsf")
        run("git", "-c", "user.name=a", "-c", "user.email=a@b.c", "commit", "-m", "a")
        return run("git", "log", "-1", "--format=%h").stdout.strip()

    for folder in ("tg_rsf", "benchmarks/results"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("run.py", "tables.py", "harness.py"):
        shutil.copy(FOLDER / name, tmp_path / "benchmarks")
    (tmp_path / "benchmarks" / "toy.py").write_text(TOY)
    readme, results = tmp_path / "README.md", tmp_path / "benchmarks" / "results" / "toy.json"
    readme.write_text("Before\n<!-- table: toy.speed -->\nstale\n<!-- end -->\nAfter\n")
    results.write_text(json.dumps({"other": {"commit": "kept"}}))
    run("git", "init")
    earlier, later = commit(2), commit(3)

    done = run(sys.executable, "benchmarks/run.py", "record", "toy.speed", "toy.broken")
    assert "toy.broken failed" in done.stderr
    commits = {part: found["commit"] for part, found in json.loads(results.read_text()).items()}
    assert commits == {"other": "kept", "speed": later}
    page, row = readme.read_text(), "| grid | 3 | **0.5** | 1,234 |"
    assert all(text in page for text in ("Before", row, later, "After"))
    assert "stale" not in page

    done = run(sys.executable, "benchmarks/run.py", "compare", earlier, "toy.speed")
    assert "| grid | seconds | 2 | 3 | 1.5 |" in done.stdout
