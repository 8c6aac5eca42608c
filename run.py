"""Set up a virtual environment in `.venv` if it is missing or stale, and run one task in it.

Usage: python run.py TASK [ARGUMENTS...]
TG_RSF_TORCH_INDEX may name a mirror of PyTorch's index of CPU builds.
"""

# This file keeps to old syntax, so that a Python that is too old gets as far as saying so.
import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
OLDEST_PYTHON = (3, 10)
TORCH, ANY_TORCH = "torch==2.13.0", "torch>=2.5"
CPU_INDEX = os.environ.get("TG_RSF_TORCH_INDEX", "https://download.pytorch.org/whl/cpu")
RUFF = [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"]]
PYTEST = ["-m", "pytest", "-n", "2", "--dist", "loadfile"]
LINT_IMPORTS = ["-c", "from importlinter.cli import lint_imports_command as run; run()"]

# For each task, the extras that it needs and its commands. Arguments go to the last command.
TASKS = {
    "demo": ("", [["examples/demo.py"]]),
    "test": ("dev", [PYTEST]),
    "coverage": ("dev", [[*PYTEST, "--cov", "--cov-report", "term", "--cov-report", "html"]]),
    "lint": ("dev", [*RUFF, LINT_IMPORTS, ["-m", "mypy"]]),
    "python": ("dev", [[]]),
}


def pip_install(*arguments: str) -> str:
    """Return pip's complaint, which is empty if it succeeded."""
    command = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    done = subprocess.run([*command, *arguments], stderr=subprocess.PIPE, errors="replace")
    return "" if done.returncode == 0 else done.stderr or f"pip ended with {done.returncode}.\n"


def install_cpu_torch() -> None:
    attempts = [[TORCH], [ANY_TORCH]]
    # Only on Linux is the default build the CUDA one, of several gigabytes.
    if sys.platform == "linux":
        attempts = [[f"{TORCH}+cpu"], *([*wanted, "--index-url", CPU_INDEX] for wanted in attempts)]
    for attempt in attempts:
        # Its dependencies come later, from the usual index: pip 23.0 rejects those on PyTorch's.
        complaint = pip_install("--no-deps", "--only-binary", "torch", *attempt)
        if not complaint:
            return
    sys.exit(
        f"{complaint}\nFound no CPU build of {ANY_TORCH} for this platform and Python. Check the "
        f"network, or delete {ENVIRONMENT} and try another Python. Or install torch in an "
        "environment of your own, as from conda-forge, and run 'pip install .' there."
    )


def python_succeeds(*arguments: str) -> bool:
    try:
        quiet = subprocess.DEVNULL
        return subprocess.call([str(PYTHON), *arguments], stdout=quiet, stderr=quiet) == 0
    except OSError:
        return False


def create_environment() -> None:
    if any(ENVIRONMENT.glob("*")) and not (ENVIRONMENT / "pyvenv.cfg").exists():
        sys.exit(f"{ENVIRONMENT} is not a virtual environment. Move it away, and run this again.")
    try:
        # As `python -m venv` does: on macOS a copied interpreter cannot find its library.
        venv.create(ENVIRONMENT, clear=True, symlinks=os.name != "nt")
    except (OSError, ValueError) as error:
        sys.exit(f"{error}\nCould not create {ENVIRONMENT}. Delete it, and run this again.")


def set_up(extra: str) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + TORCH.encode()).hexdigest()
    stamp = ENVIRONMENT / f"installed-{extra or 'core'}"
    usable = python_succeeds("-c", f"import sys; sys.exit(sys.version_info < {OLDEST_PYTHON})")
    if usable and stamp.exists() and stamp.read_text() == wanted:
        return
    if not usable and sys.version_info < OLDEST_PYTHON:
        oldest, own = (".".join(map(str, v[:2])) for v in (OLDEST_PYTHON, sys.version_info))
        sys.exit(f"tg_rsf needs Python {oldest} or later, and this is {own}. Run a newer one.")
    print(f"Installing into {ENVIRONMENT}; the first time takes a few minutes.", flush=True)
    if not usable:
        create_environment()
    if not python_succeeds("-c", "import pip") and not python_succeeds("-m", "ensurepip"):
        sys.exit(f"{ENVIRONMENT} has no pip. On Debian, install python3-venv, and run this again.")
    install_cpu_torch()
    complaint = pip_install("--editable", f"{ROOT}[{extra}]" if extra else str(ROOT))
    if complaint:
        sys.exit(f"{complaint}\npip could not install tg_rsf, for the reason above.")
    stamp.write_text(wanted)


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        print(f"{__doc__}Tasks: {', '.join(TASKS)}", file=sys.stderr)
        return 2
    extra, (*first, last) = TASKS[sys.argv[1]]
    set_up(extra)
    for command in [*first, last + sys.argv[2:]]:
        status = subprocess.call([str(PYTHON), *command], cwd=ROOT)
        if status:
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
