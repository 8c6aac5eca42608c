"""Open loaders that version 0.2 pickled. They hold internal objects, some of which have moved."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._graph import Graph
from .._problem.system import Teleport
from .._runtime.arrays import Csr, Segments

for _module, _name, _class in [
    ("tg_rsf._backends.numba.backend", "Segments", Segments),
    ("tg_rsf._backends.numba.kernels.arrays", "Csr", Csr),
    ("tg_rsf._methods.rows", "RowSampler", SimpleNamespace),
]:
    setattr(sys.modules.setdefault(_module, ModuleType(_module)), _name, _class)


def arguments_of(collater: Any) -> dict[str, Any]:
    """Recover a loader's arguments from the linear system that its collater was pickled with."""
    system = collater.sampler._system
    topology = system.topology
    q = topology.to_user_order(system.q)
    alpha = None
    loops = True
    if system.teleport:
        q = None
        alpha = system.teleport
        looped = Teleport(alpha, 0.5, True)
        q_with_loops = looped.odds * looped.degree(topology.degree, topology.loops)
        loops = not system.detached.size and np.array_equal(system.q, q_with_loops)
    *ends, weight = topology.edge_list()
    graph = Graph(np.stack(ends), weight, topology.num_nodes, topology.directed)
    graph._device = collater.device
    given = {"input_nodes": collater.input_nodes, "transform": collater.transform}
    return {"graph": graph, "q": q, "alpha": alpha, "add_self_loops": loops, **given}
