import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import HealthCheck, settings
from torch_geometric.data import Data

DATA = Path(os.environ.get("TG_RSF_DATA", Path(__file__).parents[2] / "shared" / "data"))

# The manual's plots must not open windows.
os.environ.setdefault("MPLBACKEND", "Agg")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers share the cores, and torch's idle threads would spin on them.
    torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed_torch():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        if os.environ.get("TG_RSF_REQUIRE_DATA"):
            pytest.fail(f"TG_RSF_REQUIRE_DATA is set, but {DATA} is absent")
        pytest.skip(f"needs the real graphs in {DATA}; set TG_RSF_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def real_graph(data_folder):
    """Load a graph by name, as a `Data`."""

    def load(name):
        arrays = dict(np.load(data_folder / f"{name}.npz"))
        if "x_data" in arrays:
            parts = tuple(arrays.pop(f"x_{part}") for part in ("data", "indices", "indptr"))
            arrays["x"] = scipy.sparse.csr_array(parts, tuple(arrays.pop("x_shape"))).toarray()
        num_nodes = int(arrays.pop("num_nodes"))
        data = Data(num_nodes=num_nodes, **{k: torch.from_numpy(v) for k, v in arrays.items()})
        data.edge_index = data.edge_index.long()
        return data

    return load


@pytest.fixture
def planetoid_folder(data_folder, tmp_path):
    """A writable copy of the raw files of Cora and CiteSeer."""
    for source in (data_folder / "planetoid").glob("*/raw/*"):
        target = tmp_path / source.relative_to(data_folder / "planetoid")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    return tmp_path


@pytest.fixture
def threads(monkeypatch):
    """Set torch's number of threads for one test, which gets them all, however few the cores."""
    monkeypatch.setattr("tg_rsf._runtime.executor.num_cores", lambda: 64)
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def always_reduced(monkeypatch):
    """Eliminate nodes even in graphs small enough for a dense solve."""
    monkeypatch.setattr("tg_rsf._solve.route.LEAST_SIZE_TO_REDUCE", 0)


@pytest.fixture
def never_dense(monkeypatch):
    """Let tiny graphs stand in for large ones, which are not solved densely."""
    monkeypatch.setattr("tg_rsf._solve.route.LARGEST_DENSE", 0)
