"""The manual builds, covers every public name, and its code runs."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import tg_rsf
from tg_rsf._runtime.docstrings import described_arguments

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def pages_with_code():
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        code = "".join(block[2] for block in BLOCK.finditer(path.read_text(encoding="utf-8")))
        if code:
            slow = "distributed" in code or "torch.compile" in code
            yield pytest.param(path, id=path.name, marks=[pytest.mark.slow] * slow)


def public_names():
    folders = Path(tg_rsf.__file__).parent.glob("[!_]*/__init__.py")
    for name in ["tg_rsf", *(f"tg_rsf.{path.parent.name}" for path in folders)]:
        module = importlib.import_module(name)
        members = (item for item in module.__all__ if not inspect.ismodule(getattr(module, item)))
        yield from (f"{name}.{member}" for member in members)


@pytest.fixture
def _no_downloads(monkeypatch):
    resolve = socket.getaddrinfo

    def local_only(host, *arguments, **options):
        if host not in (None, "localhost", "127.0.0.1", "::1"):
            pytest.fail(f"a code block reaches for {host}; give it data of its own")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", local_only)
    monkeypatch.setenv("no_proxy", "*")


@pytest.mark.usefixtures("_no_downloads")
@pytest.mark.parametrize("path", list(pages_with_code()))
def test_code_blocks_run_in_order(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = path.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines make a traceback point to the page's own line.
        code = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(code, str(path), "exec"), names)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public_names())
    described = re.findall(r"^\| `([\w.]+)` \| \S", text, re.MULTILINE)
    assert sorted(f"tg_rsf.{name}" for name in described) == sorted(public_names())


@pytest.mark.parametrize("name", list(public_names()))
def test_a_docstring_stands_alone(name):
    item = pkgutil.resolve_name(name)
    assert "Examples:" in item.__doc__
    if dataclasses.is_dataclass(item):
        assert all(f"{field.name}: " in item.__doc__ for field in dataclasses.fields(item))
        return
    parameters = inspect.signature(item).parameters.values()
    assert {p.name for p in parameters if p.kind != p.VAR_KEYWORD} <= set(described_arguments(item))
    assert inspect.isclass(item) or "Returns:" in item.__doc__
    assert "not listed" not in item.__doc__


@pytest.mark.slow
def test_the_manual_builds_with_no_warning_and_works_offline(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "reference.html").read_text(encoding="utf-8")
    assert not [name for name in public_names() if f'id="{name}"' not in reference]
    for page in tmp_path.glob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*"(https?:)?//', page.read_text("utf-8"))
