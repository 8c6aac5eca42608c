"""Run benchmarks, keep their figures for the docs, or compare them with an earlier commit's.

A name is a script of this folder, such as `scaling`, or one part of it, such as `scaling.memory`.
"""

import argparse
import io
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from statistics import median
from typing import Any

import psutil
import tables
from tables import ROOT, Record, Table

FOLDER = ROOT / "benchmarks"
# What `record` measures when it is given no name.
HEADLINE = ["scaling.expected", "race", "defaults"]


def git(*arguments: str) -> bytes:
    done = subprocess.run(["git", *arguments], cwd=ROOT, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(f"'git {' '.join(arguments)}' failed, for the reason above.")
    return done.stdout


def measured_commit() -> str:
    """Return the last commit that changed the package."""
    commit = git("log", "-1", "--format=%h", "--", "tg_rsf").decode().strip()
    return f"{commit} with changes" if git("status", "--porcelain", "tg_rsf") else commit


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores of {processor} with {memory:.0f} GiB"


def measure(name: str, tree: Path, folder: Path, **options: Any) -> dict[str, list[Table]]:
    """Run a benchmark in `folder` on the package in `tree`, and return the tables of each part."""
    script, _, part = name.partition(".")
    figures = folder / "figures.jsonl"
    figures.write_text("")
    paths = os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")]))
    variables = {"PYTHONPATH": paths, "PYTHONUTF8": "1", "TG_RSF_FIGURES": str(figures)}
    if data := os.environ.get("TG_RSF_DATA"):
        variables["TG_RSF_DATA"] = str(Path(data).resolve())
    command = [sys.executable, str(FOLDER / f"{script}.py"), *filter(None, [part])]
    if subprocess.call(command, cwd=folder, env=os.environ | variables, **options):
        sys.exit(f"{name} failed on the package in {tree}, for the reason above.")
    found: dict[str, list[Table]] = {}
    for line in figures.read_text().splitlines():
        part, table = json.loads(line)
        found.setdefault(part, []).append(table)
    return found


def record(names: list[str]) -> None:
    if os.environ.get("TG_RSF_SMOKE"):
        sys.exit("TG_RSF_SMOKE is set, and figures of toy sizes are not recorded. Unset it.")
    source = {"commit": measured_commit(), "machine": machine()}
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            found = measure(name, ROOT, Path(folder))
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "images")
        records = {part: Record(**source, tables=each) for part, each in found.items()}
        tables.store(name.partition(".")[0], records)
        write_tables()


def write_tables() -> None:
    for path in tables.pages():
        page = path.read_text(encoding="utf-8")
        if (filled := tables.filled(page)) != page:
            path.write_text(filled, encoding="utf-8")


def earlier_tree(commit: str) -> Path:
    """Return a folder with that commit's package. It is kept, so that its kernels compile once."""
    full = git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    tree = ROOT / ".benchmarks" / full
    if not tree.exists():
        zipfile.ZipFile(io.BytesIO(git("archive", "--format=zip", full, "tg_rsf"))).extractall(tree)
    return tree


def side_by_side(earlier: list[Table], later: list[Table], commit: str) -> Table:
    """Return each figure's medians over the runs of one table on two trees, and their ratio."""
    title, header, rows = later[0]["title"], later[0]["header"], []
    # A script may leave out its last rows on an earlier tree.
    for i, row in enumerate(later[0]["rows"][: len(earlier[0]["rows"])]):
        for j, column in enumerate(header):
            cells = [run["rows"][i][j] for run in earlier + later]
            values = [cell["loss"] if isinstance(cell, dict) else cell for cell in cells]
            if all(isinstance(value, float) for value in values):
                before, now = median(values[: len(earlier)]), median(values[len(earlier) :])
                rows.append([row[0], column, before, now, now / before if before else ""])
    return Table(title=title, header=[header[0], "figure", commit, "this tree", "ratio"], rows=rows)


def compare(commit: str, names: list[str], rounds: int) -> None:
    """Run today's scripts on both packages by turns, so that a busy moment hits both alike."""
    trees = [earlier_tree(commit), ROOT]
    for name in names:
        runs: dict[Path, list[list[Table]]] = {tree: [] for tree in trees}
        for tree in trees * rounds:
            with tempfile.TemporaryDirectory() as folder:
                found = measure(name, tree, Path(folder), stdout=subprocess.DEVNULL)
            runs[tree].append([table for part in found.values() for table in part])
        for k in range(len(runs[ROOT][0])):
            earlier, later = ([run[k] for run in runs[tree]] for tree in trees)
            print(tables.markdown(side_by_side(earlier, later, commit)), flush=True)


def benchmark(name: str) -> str:
    if not (FOLDER / f"{name.partition('.')[0]}.py").exists():
        raise argparse.ArgumentTypeError(f"{FOLDER} has no script for '{name}'")
    return name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record", help="measure, and rewrite results/ and the docs")
    recording.add_argument("names", nargs="*", type=benchmark, default=HEADLINE)
    comparing = commands.add_parser("compare", help="measure this tree beside an earlier commit")
    comparing.add_argument("commit")
    comparing.add_argument("names", nargs="*", type=benchmark, default=["jobs"])
    comparing.add_argument("--rounds", type=int, default=3, help="runs on each tree")
    commands.add_parser("tables", help="rewrite the docs' tables from results/")
    arguments = parser.parse_args()
    if arguments.command == "record":
        record(arguments.names)
    elif arguments.command == "compare":
        if arguments.rounds < 1:
            parser.error("--rounds must be at least 1")
        compare(arguments.commit, arguments.names, arguments.rounds)
    else:
        write_tables()


if __name__ == "__main__":
    main()
