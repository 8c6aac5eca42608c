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


class Run:
    """A benchmark's process in `folder`, on the package in `tree`."""

    def __init__(self, name: str, tree: Path, folder: Path, takes_turns: bool = False) -> None:
        script, _, part = name.partition(".")
        self._failure = f"{name} failed on the package in {tree}, for the reason above."
        self._figures = folder / "figures.jsonl"
        self._figures.write_text("")
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, [str(tree), os.environ.get("PYTHONPATH")])),
            "PYTHONUTF8": "1",
            "TG_RSF_FIGURES": str(self._figures),
            "TG_RSF_TURNS": "1" if takes_turns else "",
        }
        if data := os.environ.get("TG_RSF_DATA"):
            environment["TG_RSF_DATA"] = str(Path(data).resolve())
        command = [sys.executable, str(FOLDER / f"{script}.py"), *filter(None, [part])]
        pipe = subprocess.PIPE if takes_turns else None
        self._process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=pipe, stdout=pipe, encoding="utf-8"
        )
        self.is_waiting = takes_turns and self._reaches_a_timing()

    def _reaches_a_timing(self) -> bool:
        return any(line.strip() == tables.WAITING for line in self._process.stdout)

    def take_turn(self) -> None:
        """Let the process time one job, and go on until it waits to time the next, or ends."""
        print(file=self._process.stdin, flush=True)
        self.is_waiting = self._reaches_a_timing()

    def tables(self) -> dict[str, list[Table]]:
        """Wait for the process to end, and return the tables of each part."""
        if self._process.wait():
            sys.exit(self._failure)
        found: dict[str, list[Table]] = {}
        for line in self._figures.read_text().splitlines():
            part, table = json.loads(line)
            found.setdefault(part, []).append(table)
        return found


def record(names: list[str]) -> None:
    if os.environ.get("TG_RSF_SMOKE"):
        sys.exit("TG_RSF_SMOKE is set, and figures of toy sizes are not recorded. Unset it.")
    source = {"commit": measured_commit(), "machine": machine()}
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            found = Run(name, ROOT, Path(folder)).tables()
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


def run_by_turns(name: str, trees: list[Path]) -> list[list[Table]]:
    """Return each tree's tables. The processes alternate job by job, and never run at once.

    A shared machine changes its speed within seconds, and so a slow moment hits all trees alike.
    """
    with tempfile.TemporaryDirectory() as parent:
        runs = [Run(name, tree, Path(tempfile.mkdtemp(dir=parent)), True) for tree in trees]
        while waiting := [run for run in runs if run.is_waiting]:
            for run in waiting:
                run.take_turn()
        return [[table for part in run.tables().values() for table in part] for run in runs]


def compare(commit: str, names: list[str], rounds: int) -> None:
    trees = [earlier_tree(commit), ROOT]
    for name in names:
        earlier, later = zip(*(run_by_turns(name, trees) for _ in range(rounds)), strict=True)
        for k in range(len(later[0])):
            table = side_by_side([run[k] for run in earlier], [run[k] for run in later], commit)
            print(tables.markdown(table), flush=True)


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
    comparing.add_argument("--rounds", type=int, default=1, help="runs on each tree")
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
