"""Every public entry point under every condition that applies to it, so that none can differ."""

import copy
import inspect
import logging
import pickle
import re
import tempfile
from contextlib import ExitStack
from functools import cache
from unittest import mock

import networkx as nx
import pandas as pd
import pytest
import scipy.sparse
import torch
from devices import counting
from emulated_device import DEVICE, emulated_device
from entry_points import ENTRIES, GivenChoices, Inputs
from reference import dense_weights, gaussian, path_edges, random_graph
from torch_geometric import EdgeIndex
from torch_geometric.data import Data
from torch_geometric.utils import coalesce, remove_self_loops, to_undirected

import tg_rsf
from tg_rsf._linalg.setup import Setup
from tg_rsf._problem.topology import Topology
from tg_rsf._runtime.executor import Executor
from tg_rsf._runtime.progress import Progress

pytestmark = pytest.mark.filterwarnings("ignore:The best q", "ignore:All 3 candidates")

NOT_IN_THE_TABLE = {
    "Classification": "a result",
    "Estimate": "a result",
    "Forests": "a result",
    "Regression": "a result",
    "precompile": "it takes no graph",
    "Graph": "a form of graph, which every entry is given",
}
REWIRING = ("transforms.RSFSparsify", "transforms.SparseGDC")
JOINING = ("nn.RSFHeteroPropagate", "transforms.RSFPropagate over several types")
# The conditions that do not apply to some entries, those entries, and the reason.
EXCEPTIONS = [
    (["directed edges"], ["resistance", REWIRING[0]], "resistance needs an undirected graph"),
    (["directed edges"], [REWIRING[1]], "it takes one-way edges unasked, as PyG's GDC does"),
    (
        ["NumPy", "SciPy", "NetworkX", "Graph", "mapped Graph"],
        REWIRING,
        "they replace the edges, as tensors",
    ),
    (["no edges"], ["regress"], "that graph's three labels are too few to learn from"),
    (["adj_t"], [REWIRING[1]], "it rewires ahead of ToSparseTensor, as PyG's GDC does"),
    (["NetworkX"], ["resistance"], "its result follows the order in which NetworkX lists edges"),
    (["Graph", "mapped Graph"], JOINING, "a prepared graph cannot be joined to other relations"),
    (["second call"], [*REWIRING, JOINING[1]], "they have neither 'cached' nor a Graph"),
    (["second call"], ["resistance", "select_q"], "they work on other systems than the graph's"),
    (
        ["second call"],
        ["classify", "regress"],
        "they try more settings than a Graph keeps prepared",
    ),
    (["second call"], ["precompute"], "it keeps no set-up, which would outlast its 'memory'"),
    (["dtypes", "device"], ["select_q"], "its few scores are float64 on the CPU, for plotting"),
    (["device"], ["sample_rows"], "the emulated device has no sparse tensors"),
    (["Ctrl-C"], ["transforms.RSFPositionalEncoding"], "a small graph takes it one dense solve"),
]


def names_under(condition):
    excepted = {n for conditions, names, _ in EXCEPTIONS if condition in conditions for n in names}
    return [name for name in ENTRIES if name not in excepted]


def entries(condition, applies=lambda entry: True):
    names = [name for name in names_under(condition) if applies(ENTRIES[name])]
    return pytest.mark.parametrize("entry", [ENTRIES[name] for name in names], ids=names)


def ring(size):
    return torch.cat([path_edges(size), torch.tensor([[size - 1], [0]])], 1)


def tangle(size, chords=30):
    """A ring with chords, so that every node reaches every other."""
    edge_index = torch.cat([ring(size), random_graph(size, chords, directed=True)[0]], 1)
    edge_index = coalesce(remove_self_loops(edge_index)[0])
    return edge_index, (gaussian(edge_index.size(1)) / 2).exp()


def light_cut():
    clique = torch.combinations(torch.arange(10)).T
    edge_index = torch.cat([clique, clique + 10, torch.tensor([[0, 1], [10, 11]])], 1)
    return edge_index, torch.tensor([1.0] * 90 + [1e-7] * 2).double()


def communities(size, members):
    """Shuffled, weighted and with leaves: large enough to be renumbered, reduced and swept."""
    inner = 2 * size // 3
    source = torch.arange(inner).repeat(22)
    seeded = torch.Generator().manual_seed(0)
    target = source // members * members + torch.randint(members, source.shape, generator=seeded)
    leaves = torch.arange(inner, size)
    hanging = torch.stack([leaves, 2 * (leaves - inner)])
    edge_index = torch.cat([torch.stack([source, target]), ring(inner), hanging], 1)
    edge_index = torch.randperm(size, generator=seeded)[edge_index]
    edge_index = coalesce(remove_self_loops(edge_index)[0])
    return edge_index, (gaussian(edge_index.size(1)) / 2).exp()


GRAPHS = {
    "ordinary": (*tangle(30), 30),
    "directed": (*tangle(30), 30),
    "no edges": (torch.empty(2, 0).long(), torch.empty(0).double(), 6),
    "hub": (torch.stack([torch.ones(199).long(), torch.arange(2, 201)]), None, 201),
    "light cut": (*light_cut(), 20),
    "decades": (path_edges(24), 10.0 ** (torch.arange(23).double() * 5 % 9 - 4), 24),
    "components": (torch.cat([ring(4) + 4 * k for k in range(6)], 1), None, 27),
    "large": (*communities(1200, 200), 1200),
    "large and directed": (*tangle(1200, 30_000), 1200),
}


@cache
def inputs_on(graph):
    edge_index, weight, size = GRAPHS[graph]
    weight = torch.ones(edge_index.size(1)).double() if weight is None else weight
    if "directed" not in graph:
        edge_index, weight = to_undirected(edge_index, weight, size)
    nodes = torch.arange(size)
    mask = nodes % (2 if size < 1000 else 20) == 0
    return Inputs(edge_index, weight, gaussian(size, 3).softmax(1), nodes // 2 % 3, mask)


PLAIN = inputs_on("ordinary")


def assert_right(entry, found, inputs=PLAIN):
    """Compare with dense algebra."""
    matrix, found = dense_weights(*inputs.edges, len(inputs.y), directed=True), found.cpu().double()
    if isinstance(entry.truth, GivenChoices):
        truth = entry.truth.truth(matrix, inputs, found)
    else:
        truth = entry.truth(matrix, inputs)
    assert found.shape == truth.shape
    assert (found - truth).norm() <= entry.limit * truth.norm()


def test_the_table_has_every_public_name():
    modules = {"": tg_rsf} | {f"{n}.": getattr(tg_rsf, n) for n in ("nn", "transforms", "loader")}
    public = {
        prefix + name
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert public == {name.split()[0] for name in ENTRIES} | set(NOT_IN_THE_TABLE)
    assert all(set(names) <= set(ENTRIES) for _, names, _ in EXCEPTIONS)


@pytest.mark.parametrize(
    ("name", "graph"), [(n, g) for g in GRAPHS if "directed" not in g for n in names_under(g)]
)
def test_kinds_of_graph_and_the_callers_data(name, graph):
    entry, inputs = ENTRIES[name], copy.deepcopy(inputs_on(graph))
    assert_right(entry, entry.run(inputs), inputs_on(graph))
    torch.testing.assert_close(inputs, inputs_on(graph), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("graph", "operator"), [("large", "Schur"), ("large and directed", "Jacobi")]
)
def test_the_large_graphs_take_the_routes_of_large_graphs(graph, operator, caplog):
    inputs = inputs_on(graph)
    prepared = tg_rsf.Graph(*inputs.edges, directed="directed" in graph)
    with caplog.at_level(logging.DEBUG, "tg_rsf"):
        ENTRIES["smooth"].run(inputs._replace(edge_index=prepared, edge_weight=None))
    assert re.search(f"{operator}Operator.*sweeps", caplog.text)
    assert (prepared._topology.order != range(len(inputs.y))).any()


@pytest.mark.parametrize("graph", [name for name in GRAPHS if "directed" in name])
@entries("directed edges")
def test_directed_edges_are_followed_only_on_request(entry, graph):
    inputs = inputs_on(graph)
    assert_right(entry, entry.run(inputs, directed=True), inputs)
    with pytest.raises(ValueError, match="not symmetric"):
        entry.run(inputs)


def as_scipy(edge_index, weight):
    return scipy.sparse.csr_array((weight.numpy(), tuple(edge_index.numpy())))


def mapped(*edges):
    """Its pages are read-only, so any write to its arrays would end the process."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return tg_rsf.Graph.from_chunks([edges], num_nodes=len(PLAIN.y), path=folder)


GRAPH_FORMS = {
    "EdgeIndex": lambda index, weight: (EdgeIndex(index), weight),
    "int32 and a column": lambda index, weight: (index.int(), weight[:, None]),
    "NumPy": lambda index, weight: (index.numpy(), weight.numpy()),
    "adj_t": lambda *edges: (dense_weights(*edges, 30).to_sparse_csr(), None),
    "dense": lambda *edges: (dense_weights(*edges, 30), None),
    "SciPy": lambda *edges: (as_scipy(*edges), None),
    "NetworkX": lambda *edges: (nx.from_scipy_sparse_array(as_scipy(*edges)), None),
    "Graph": lambda *edges: (tg_rsf.Graph(*edges), None),
    "mapped Graph": lambda *edges: (mapped(*edges), None),
}


def in_form(form):
    edge_index, edge_weight = GRAPH_FORMS[form](*PLAIN.edges)
    return PLAIN._replace(edge_index=edge_index, edge_weight=edge_weight)


@pytest.mark.parametrize(("form", "name"), [(f, n) for f in GRAPH_FORMS for n in names_under(f)])
def test_forms_of_graph(form, name):
    assert_right(ENTRIES[name], ENTRIES[name].run(in_form(form)))


FEATURE_FORMS = {
    "NumPy": torch.Tensor.numpy,
    "by columns": lambda x: x.T.contiguous().T,
    "sparse": torch.Tensor.to_sparse,
    "SciPy": lambda x: scipy.sparse.csr_array(x.numpy()),
    "pandas": lambda x: pd.DataFrame(x.numpy()),
}


@entries("forms of features", lambda entry: "x" in entry.reads)
def test_forms_of_features(entry):
    for convert in FEATURE_FORMS.values():
        assert_right(entry, entry.run(PLAIN._replace(x=convert(PLAIN.x))))


@entries("forms of mask", lambda entry: "mask" in entry.reads)
def test_forms_of_mask(entry):
    ids = PLAIN.mask.nonzero().flatten()
    for mask in ids, ids.int(), ids.tolist(), PLAIN.mask.numpy(), PLAIN.mask[:, None]:
        assert_right(entry, entry.run(PLAIN._replace(mask=mask)))
    with pytest.raises(ValueError, match="could be flags or node ids"):
        entry.run(PLAIN._replace(mask=PLAIN.mask.long()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
@entries("dtypes", lambda entry: "x" in entry.reads)
def test_the_result_has_the_features_dtype(entry, dtype):
    found = entry.run(PLAIN._replace(x=PLAIN.x.to(dtype), edge_weight=PLAIN.edge_weight.to(dtype)))
    assert found.dtype == dtype
    assert_right(entry, found)


@entries("autocast")
def test_autocast_refuses_no_tolerance_that_holds_without_it(entry):
    inputs = PLAIN._replace(x=PLAIN.x.bfloat16(), edge_weight=PLAIN.edge_weight.float())
    with torch.autocast("cpu", torch.bfloat16):
        found = entry.run(inputs, tol=1e-4)
    assert_right(entry, found)


@entries("dropout", lambda entry: "dropout" in entry.parameters)
def test_every_edge_can_be_dropped(entry):
    torch.testing.assert_close(entry.run(PLAIN, dropout=1), PLAIN.x)


@entries("pickling", lambda entry: inspect.isclass(entry.public))
def test_a_used_object_pickles_without_internal_classes(entry):
    built = entry.build(PLAIN, cached=True)
    entry.call(built, PLAIN)
    stored = pickle.dumps(built)
    assert not re.search(rb"tg_rsf\._(jobs|torch|solve|problem|linalg|sampling)", stored)
    assert_right(entry, entry.call(pickle.loads(stored), PLAIN))


@entries("second call")
def test_a_second_call_prepares_nothing(entry):
    inputs = PLAIN if "cached" in entry.parameters else in_form("Graph")
    built = entry.build(inputs, cached=True)
    entry.call(built, inputs)
    with counting(Topology, "__init__") as graphs, counting(Setup, "__init__") as systems:
        found = entry.call(built, inputs)
    assert (graphs.call_count, systems.call_count) == (0, 0)
    assert_right(entry, found)


@entries("Ctrl-C")
def test_an_interrupt_comes_through_and_spoils_nothing(entry):
    built = entry.build(PLAIN, cached=True)
    with (
        mock.patch.object(Progress, "advance", side_effect=KeyboardInterrupt),
        mock.patch.object(Executor, "check", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        entry.call(built, PLAIN)
    assert_right(entry, entry.call(built, PLAIN))


@pytest.mark.parametrize("is_default", [False, True])
@entries("device")
def test_tensors_on_a_device_give_a_result_there(entry, is_default):
    with emulated_device(), ExitStack() as stack:
        inputs = Inputs(*(tensor.to(DEVICE) for tensor in PLAIN))
        if is_default:
            stack.enter_context(DEVICE)
        found = entry.run(inputs)
        assert found.device == DEVICE
        found = found.cpu()
    assert_right(entry, found)


@entries("default device")
def test_tensors_on_the_host_stay_there_under_another_default_device(entry):
    with emulated_device(), DEVICE:
        found = entry.run(PLAIN)
    assert found.is_cpu
    assert_right(entry, found)


@entries("copies to the host", lambda entry: "cached" in entry.parameters)
@pytest.mark.usefixtures("never_dense")
def test_a_cached_layer_leaves_its_graph_on_the_device(entry):
    with emulated_device() as traffic:
        inputs = Inputs(*(tensor.to(DEVICE) for tensor in PLAIN))
        inputs.x.requires_grad_()
        layer = entry.build(inputs, cached=True, seed=None).to(DEVICE)
        for _ in range(2):
            traffic.to_host, traffic.blocking_uploads = [], 0
            out = entry.call(layer, inputs)
            if out.requires_grad:
                out.sum().backward()
    assert max(traffic.to_host) < PLAIN.edge_weight.numel()
    if "mask" not in entry.reads:
        # It reads flags, largest magnitudes, and three measures of each column's residual. Labels
        # and their masks are checked on the host.
        assert (set(traffic.to_host), traffic.blocking_uploads) == ({1, 9}, 0)


def test_the_emulated_device_notices_a_stray_tensor_and_a_copy():
    with emulated_device() as traffic:
        x = PLAIN.x.to(DEVICE)
        with pytest.raises(AssertionError, match="mixes devices"):
            x + PLAIN.x
        assert torch.equal((2 * x).cpu(), 2 * PLAIN.x)
    assert (traffic.to_host, traffic.blocking_uploads) == ([90], 1)


OPTIONS = {name for entry in ENTRIES.values() for name in entry.parameters}
FAULTS = {
    "one way": (inputs_on("directed"), {}),
    "negative weights": (PLAIN._replace(edge_weight=-PLAIN.edge_weight), {}),
    "a number as weights": (PLAIN._replace(edge_weight=0.5), {}),
    "a whole Data": (PLAIN._replace(edge_index=Data(), edge_weight=None), {}),
    "too few nodes": (PLAIN._replace(edge_index=PLAIN.edge_index + 1), {}),
    "endless walks": (
        PLAIN._replace(edge_weight=1e14 * PLAIN.edge_weight),
        {"alpha": None, "q": 1.0, "steps": 0},
    ),
}


@entries("advice")
def test_advice_names_only_arguments_that_the_call_has(entry):
    own = {*entry.parameters, *Inputs._fields, "data", "num_nodes"}
    if "q" in own:
        # One message speaks of "'q' (or the teleport probability that 'alpha' sets)".
        own.add("alpha")
    messages = []
    for inputs, options in FAULTS.values():
        if "q" in entry.parameters or not options:
            try:
                entry.run(inputs, **options)
            except (TypeError, ValueError, RuntimeError) as error:
                messages.append(str(error))
    assert len(messages) >= 4
    for message in messages:
        named = {a or b for a, b in re.findall(r"'(\w+)'|(\w+)=", message)}
        assert named & own, message
        assert named & OPTIONS <= own, message
