"""Tables of figures: as Markdown, as stored in `results/`, and as shown in the docs."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypedDict

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
# A page shows the tables of a script, or of one part of it, between these two lines.
MARKED = re.compile(r"^(<!-- table: (\S+) -->\n).*?^(<!-- end -->)", re.MULTILINE | re.DOTALL)
# A script prints this line when it waits for its turn beside another tree's.
WAITING = "Waiting for a turn."


class Table(TypedDict):
    """A cell is a label, a number, or `{"loss": number}` where a peer does better."""

    title: str
    header: list[str]
    rows: list[list[Any]]


class Record(TypedDict):
    """The tables of one part of a script, and where they were measured."""

    commit: str
    machine: str
    tables: list[Table]


def format_cell(value: Any) -> str:
    if isinstance(value, dict):
        return f"**{format_cell(value['loss'])}**"
    if isinstance(value, int) or (isinstance(value, float) and abs(value) >= 100):
        return f"{value:,.0f}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def markdown(table: Table) -> str:
    rows = [table["header"], ["---"] * len(table["header"]), *table["rows"]]
    lines = (f"| {' | '.join(map(format_cell, row))} |\n" for row in rows)
    return f"{table['title'].rstrip('.')}:\n\n{''.join(lines)}"


def load(script: str) -> dict[str, Record]:
    """Return the script's records by the names of its parts."""
    path = RESULTS / f"{script}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def store(script: str, records: dict[str, Record]) -> None:
    """Replace the records of these parts, and keep those of the script's other parts."""
    # Five digits are more than any figure deserves, and keep the file readable.
    rounded = json.loads(json.dumps(records), parse_float=lambda text: float(f"{float(text):.5g}"))
    text = json.dumps(load(script) | rounded, ensure_ascii=False, indent=1)
    # With each row on one line, a diff shows which figures moved.
    text = re.sub(r"\n {6,}|\n {5}(?=\])", " ", text)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{script}.json").write_text(text + "\n", encoding="utf-8")


def shown(name: str) -> str:
    """Return the Markdown for `SCRIPT` or `SCRIPT.PART`, which is empty if nothing is recorded."""
    script, _, wanted = name.partition(".")
    return "".join(
        f"\n{markdown(table)}" + (_source(name, record) if table is record["tables"][-1] else "")
        for part, record in load(script).items()
        if wanted in ("", part)
        for table in record["tables"]
    )


def _source(name: str, record: Record) -> str:
    return f"\n*Benchmark `{name}` at commit {record['commit']}, on {record['machine']}.*\n"


def pages() -> Iterator[Path]:
    yield ROOT / "README.md"
    yield from sorted((ROOT / "docs").rglob("*.md"))


def filled(page: str) -> str:
    """Return the text of a page with the recorded figures in its marked tables."""
    return MARKED.sub(lambda match: f"{match[1]}{shown(match[2])}\n{match[3]}", page)
