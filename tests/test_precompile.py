"""After `precompile`, ordinary calls compile nothing."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
EXAMPLES = "".join(re.findall(r"^```python\n(.*?)^```", README, re.MULTILINE | re.DOTALL))
ANY_COLUMNS = """
import torch
from torch_geometric.utils import grid

for side in 5, 20, 90:
    for columns in 1, 2, 3, 7, 13, 31, 70:
        x = torch.randn(side**2, columns, requires_grad=True)
        tg_rsf.nn.RSFPropagate(alpha=0.1, cached=True)(x, grid(side, side)[0]).sum().backward()
"""
COUNTING = """
import numba.core.event
with numba.core.event.install_recorder("numba:compile") as recorder:
    exec({code!r})
assert not recorder.buffer, {{event.data["dispatcher"] for _, event in recorder.buffer}}
"""


@pytest.mark.slow
def test_the_readme_compiles_nothing_afterwards(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    for code in "import tg_rsf; tg_rsf.precompile()", COUNTING.format(code=EXAMPLES + ANY_COLUMNS):
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()
