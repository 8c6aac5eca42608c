"""The kernel that pops one block's part of a split graph's cycles, with no cluster."""

import numpy as np
from reference import random_graph

import tg_rsf
from tg_rsf._problem.system import build_system
from tg_rsf._sampling.wilson import walk_of
from tg_rsf.distributed._split.forests import pop_stretches


def test_it_redraws_the_nodes_on_the_way_out_of_the_block_and_no_others():
    topology = tg_rsf.Graph(*random_graph(12, 60))._topology
    neighbours = np.split(topology.matrix.indices, topology.matrix.indptr[1:-1])
    arrow, pops = np.array([3, 0, 11, 8, 5, 9, 6, 2], np.uint32), np.zeros(8, np.uint32)
    before, walk = arrow.copy(), walk_of(build_system(topology, 1e-5))
    pop_stretches(walk, np.uint64(7), arrow, pops, np.array([1, 7], np.uint32), 8)
    assert pops.tolist() == [1, 1, 1, 1, 0, 0, 0, 1]
    assert (arrow == before)[pops == 0].all()
    assert all(arrow[node] in neighbours[node] for node in np.flatnonzero(pops))
