"""Dask and matplotlib are optional."""

import subprocess
import sys

import pytest

import tg_rsf


def test_a_missing_dask_names_the_extra(monkeypatch):
    monkeypatch.delitem(vars(tg_rsf), "distributed", raising=False)
    monkeypatch.delitem(sys.modules, "tg_rsf.distributed", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[distributed\]'"):
        _ = tg_rsf.distributed


def test_other_names_stay_unknown():
    assert not hasattr(tg_rsf, "cluster")


@pytest.mark.slow
def test_dask_is_imported_on_first_use_only():
    script = (
        "import sys, tg_rsf; assert not {'dask', 'distributed'} & set(sys.modules); "
        "tg_rsf.distributed.smooth, tg_rsf.plot; assert 'dask' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
