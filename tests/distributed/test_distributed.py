"""Both modes on worker processes, against one machine.

Workers start slowly, so most tests share one cluster, which shrinks from three workers to one.
"""

import _thread
import doctest
import pickle
import re
import runpy
import signal
import threading
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import pytest
import torch
import zarr
from clusters import (
    MEMORY_LIMIT,
    DieAt,
    PeakMemory,
    is_empty,
    local_client,
    on_workers,
    wait_until,
    watching,
)
from distributed import futures_of
from hard_graphs import grid_with_heavy_leaf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import dense_smooth, gaussian, grid_edges, random_graph, relative_error

import tg_rsf
from tg_rsf.distributed import label_propagation, smooth

pytestmark = pytest.mark.slow

MODES = ["replicated", "split"]
SIZE = 300
EDGES, WEIGHT = random_graph(SIZE - 5, 330)
X = gaussian(SIZE, 3) + 280


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_client(3, tmp_path_factory.mktemp("workers")) as shared:
        yield shared


@pytest.fixture
def unused_client(tmp_path):
    with local_client(3, tmp_path) as own:
        yield own


@pytest.fixture
def interruptible():
    # A process that a shell starts in the background ignores SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def in_rounds(monkeypatch):
    # Graphs this small would otherwise have their forests finished by one task at once.
    monkeypatch.setattr("tg_rsf.distributed._split.forests.SPLIT_LEAST_ROOM", 0)


def scale(client, count):
    client.cluster.scale(count)
    wait_until(lambda: len(client.nthreads()) == count, 60)


def lazy(tensor, chunks="auto"):
    return da.from_array(tensor.numpy(), chunks)


def in_mode(mode, edge_index, chunk=250):
    return lazy(edge_index, (2, chunk)) if mode == "split" else edge_index


def computed(result):
    if isinstance(result, da.Array):
        values = result.compute()
        assert (values.shape, values.dtype) == (result.shape, result.dtype)
        return torch.tensor(values)
    return result


def assert_same(result, expected):
    tolerance = {torch.float64: 1e-10, torch.float32: 2e-5}.get(expected.dtype)
    torch.testing.assert_close(computed(result), expected, rtol=tolerance, atol=tolerance)


def check_forests_and_values(client, mode, chunk):
    edges, weight = in_mode(mode, EDGES, chunk), lazy(WEIGHT, 77)
    # Plain forests with the root estimator carry each root's id to its tree.
    ids, plain = torch.arange(SIZE).double(), {"steps": 0, "estimator": "root", "q": 0.2, "seed": 1}
    roots = tg_rsf.sample_forests(EDGES, WEIGHT, q=0.2, num_nodes=SIZE, num_forests=5, seed=1).root
    assert_same(smooth(client, ids, edges, weight, num_forests=5, **plain), roots.double().mean(0))

    x = gaussian(SIZE, 40, dtype=torch.float32)
    found = smooth(client, lazy(x, (chunk, 7)), edges, weight, alpha=0.2, seed=2)
    assert_same(found, tg_rsf.smooth(x, EDGES, WEIGHT, alpha=0.2, seed=2))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.usefixtures("in_rounds")
def test_three_workers_match_one_machine(client, mode):
    scale(client, 3)
    check_forests_and_values(client, mode, 130)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("x", "options"),
    [
        (X, {"q": 0.3 + gaussian(SIZE).abs(), "directed": False}),
        (X.half(), {"alpha": 0.3, "add_self_loops": False, "directed": True, "steps": 9}),
        (X.view(SIZE, 3, 1).long(), {"steps": 1, "num_forests": 11, "directed": False}),
    ],
)
def test_options_and_forms(client, mode, x, options):
    edge_index, weight = random_graph(SIZE - 5, 400, directed=True)
    weight[::9] = 0
    expected = tg_rsf.smooth(x, edge_index, weight, seed=2**64 - 1, **options)
    passed = x if "q" in options else lazy(x, 101)
    found = smooth(client, passed, in_mode(mode, edge_index), weight, seed=2**64 - 1, **options)
    assert_same(found, expected)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(0, 2), (4, 0), (1,), (4, 2)])
def test_nothing_to_smooth(client, mode, shape):
    x, edge_index = gaussian(*shape), in_mode(mode, torch.empty(2, 0, dtype=torch.long))
    assert_same(smooth(client, lazy(x), edge_index), x)


def sent_by(client, call):
    """Return the result of a lazy call, and the bytes of graph that the workers then hold."""
    result = call()
    # Earlier calls may still have results on the workers, so only this one's are counted.
    (graph,) = futures_of(result)
    return computed(result), client.submit(lambda held: len(pickle.dumps(held)), graph).result()


def test_workers_map_a_saved_graph(client, tmp_path):
    graph, y = tg_rsf.Graph(EDGES, WEIGHT, SIZE), torch.arange(SIZE) % 3
    graph.save(path := tmp_path / "graph")
    expected, loaded = tg_rsf.smooth(X, graph, alpha=0.2, seed=2), tg_rsf.Graph.load(path)
    for form in path, str(path), loaded:
        found, held = sent_by(client, partial(smooth, client, lazy(X), form, alpha=0.2, seed=2))
        assert_same(found, expected)
        assert held < 1000
    scores = tg_rsf.nn.RSFLabelPropagation(seed=1)(y, graph, y > 0)
    assert_same(label_propagation(client, y, path, y > 0, seed=1), scores)

    # A graph whose folder is gone is still mapped here, and is sent like any other.
    path.rename(tmp_path / "moved")
    found, held = sent_by(client, partial(smooth, client, lazy(X), loaded, alpha=0.2, seed=2))
    assert_same(found, expected)
    assert held > 10_000
    with pytest.raises(FileNotFoundError, match="no saved graph"):
        smooth(client, X, path)


def test_a_worker_that_lacks_the_saved_graph_is_named(client, tmp_path, monkeypatch):
    tg_rsf.Graph(EDGES, WEIGHT, SIZE).save(tmp_path / "graph")
    loaded = tg_rsf.Graph.load(tmp_path / "graph")
    (tmp_path / "graph").rename(tmp_path / "on the client alone")
    monkeypatch.setattr(tg_rsf.Graph, "load", lambda _: loaded)
    with pytest.raises(FileNotFoundError, match=r"the worker tcp://127.0.0.1:\d+ does not find"):
        smooth(client, X, tmp_path / "graph")


def test_a_graph_a_tolerance_and_zeros_in_q(client):
    edge_index, q = grid_edges(10), torch.arange(100.0) % 3
    graph, x = tg_rsf.Graph(edge_index, directed=False), gaussian(100, 5)
    found = smooth(client, x, graph, q=lazy(q), tol=1e-8)
    assert relative_error(found, dense_smooth(x, edge_index, q=q)) < 1e-8
    assert_same(smooth(client, x, graph, q=q, seed=0), tg_rsf.smooth(x, graph, q=q, seed=0))


@pytest.mark.parametrize("directed", [False, True])
def test_a_split_graph_measures_its_walks_where_q_is_tiny(client, directed):
    edge_index, x = grid_edges(8), gaussian(64, 2)
    options = {"q": torch.arange(64.0) % 3 + 1e-3 * directed, "directed": directed, "seed": 0}
    # One machine would solve so small a graph, unless it is asked for forests.
    options["num_forests"] = 4
    found = smooth(client, x, lazy(edge_index), num_blocks=2, **options)
    assert_same(found, tg_rsf.smooth(x, edge_index, **options))


@pytest.mark.usefixtures("in_rounds")
def test_long_cycles_through_all_blocks_take_several_rounds(client, caplog):
    # Twenty directed rings that hop from block to block, and chords in the first block alone.
    nodes = torch.arange(120)
    chords = torch.stack([nodes[:10], nodes[10:20]])
    edge_index = torch.cat([torch.stack([nodes, (nodes + 20) % 120]), chords], dim=1)
    weight = torch.cat([torch.ones(120), torch.full((10,), 0.3)])
    options = {"q": 0.06, "directed": True, "num_forests": 2, "seed": 7}
    with caplog.at_level("INFO", "tg_rsf.distributed"):
        found = smooth(client, nodes.double(), lazy(edge_index), weight, steps=0, **options)
    assert int(re.search(r"took (\d+) rounds", caplog.text)[1]) >= 3
    assert_same(found, tg_rsf.sample_forests(edge_index, weight, **options).root.double().mean(0))


@pytest.mark.usefixtures("in_rounds")
def test_walks_that_never_leave_a_cycle_across_blocks_are_refused(client):
    pair = torch.tensor([[0, 1], [1, 0]])
    with pytest.raises(ValueError, match="would take too long to stop"):
        smooth(client, gaussian(2), lazy(pair), q=1e-14, steps=0, directed=True, num_blocks=2)


@pytest.mark.usefixtures("in_rounds")
@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(
    st.integers(1, 60), st.integers(0, 150), st.integers(1, 4), st.booleans(), st.integers(0, 99)
)
def test_any_split_of_any_graph(client, num_nodes, num_edges, num_blocks, directed, seed):
    edge_index, weight = random_graph(num_nodes, num_edges, seed, True, weighted=seed % 2)
    x, edges = gaussian(num_nodes), lazy(edge_index, (1, 20 + seed))
    options = {"alpha": 0.15, "steps": 1, "num_forests": 2, "directed": directed, "seed": seed}
    found = smooth(client, x, edges, weight, num_blocks=num_blocks, **options)
    assert_same(found, tg_rsf.smooth(x, edge_index, weight, **options))


@pytest.mark.usefixtures("always_reduced")
def test_workers_eliminate_nodes_as_one_machine_does(client):
    check_forests_and_values(client, "replicated", 200)


def test_a_split_graph_keeps_an_offset_beside_a_hub(client):
    ids, x = torch.arange(20_000), torch.full((20_000, 1), 293.15)
    star = lazy(torch.stack([torch.zeros_like(ids), ids]))
    found = smooth(client, x, star, q=30.0, steps=1, num_forests=1, directed=False, num_blocks=2)
    torch.testing.assert_close(found, x, rtol=4e-7, atol=0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("form", [torch.clone, lazy])
def test_where_the_forests_fail_the_workers_solve(client, mode, form):
    edge_index, weight, x, truth = grid_with_heavy_leaf()
    edges = in_mode(mode, edge_index, 20_000)
    found = smooth(client, form(x), edges, weight, q=1.0, directed=False, seed=0)
    assert relative_error(computed(found), truth) < 1e-3


def test_a_split_graph_too_large_to_solve_names_a_way_out(client, monkeypatch):
    monkeypatch.setattr("tg_rsf.distributed._smoothing.SPLIT_BLOCK_SIZE", 100)
    with pytest.raises(ValueError, match="pass 'edge_index' as a tensor"):
        smooth(client, X, lazy(EDGES), q=1e-12)
    assert relative_error(smooth(client, X, EDGES, q=1e-12), dense_smooth(X, EDGES, q=1e-9)) < 1e-3


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("form", [torch.clone, lazy])
def test_float16_overflow_is_an_error(client, mode, form):
    leaves = torch.arange(1, 2001)
    star = in_mode(mode, torch.stack([torch.zeros_like(leaves), leaves]), 1000)
    x = form(torch.full((2001, 1), 5000.0).half())
    with pytest.raises(ValueError, match=r"'x' is in torch\.float16"):
        computed(smooth(client, x, star, alpha=0.1, directed=False))


def test_torch_seeds_a_lazy_result_once(client):
    torch.manual_seed(5)
    result = smooth(client, lazy(X), EDGES)
    torch.manual_seed(5)
    assert_same(result, tg_rsf.smooth(X, EDGES))


@pytest.mark.parametrize(
    ("mode", "form"),
    [("replicated", form) for form in ("tensor", "classes", "scores")]
    + [("split", "masked classes")],
)
def test_label_propagation(client, mode, form):
    y, mask = torch.arange(SIZE) % 21 - 1, torch.arange(SIZE) % 4 == 0
    if form == "masked classes":
        y, mask = y[mask], mask.nonzero().squeeze(1)
    elif form == "scores":
        y = gaussian(SIZE, 4).abs().masked_fill(y[:, None] < 0, torch.nan)
    options = {"alpha": 0.5, "sigma": 0.3, "seed": 3}
    expected = tg_rsf.nn.RSFLabelPropagation(**options)(y, EDGES, mask, WEIGHT)
    passed = y if form == "tensor" else lazy(y, (70, 3)[: y.dim()])
    found = label_propagation(client, passed, in_mode(mode, EDGES), mask, WEIGHT, **options)
    assert isinstance(found, type(passed))
    assert_same(found, expected)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_labels_reach_the_far_nodes(client, mode, is_lazy):
    y = torch.full((601,), -1.0, dtype=torch.float16)
    y[0] = 0
    y[599] = 1
    path = torch.stack([torch.arange(599), torch.arange(1, 600)])
    passed = lazy(y, 250) if is_lazy else y
    found = label_propagation(client, passed, in_mode(mode, path), directed=False, seed=0)
    scores = computed(found)
    assert scores.dtype == torch.float32
    assert scores[:600].argmax(dim=1).tolist() == [0] * 300 + [1] * 300
    assert scores[290].tolist() == [torch.finfo(torch.float32).tiny, 0]
    assert scores.any(dim=1).tolist() == [True] * 600 + [False]


def spoilt(tensor, index, value):
    copy = tensor.clone()
    copy[index] = value
    return copy


BAD_INPUTS = {
    "NaN in x": {"x": spoilt(X, (250, 2), torch.nan)},
    "a batch": {"x": X[None].repeat(SIZE + 1, 1, 1)},
    "complex x": {"x": X.cdouble()},
    "id too large": {"edge_index": spoilt(EDGES, (1, 600), SIZE)},
    "negative id": {"edge_index": spoilt(EDGES, (0, 300), -2)},
    "transposed": {"edge_index": EDGES.T},
    "one way": {"edge_index": spoilt(EDGES, (1, slice(280, 285)), 290)},
    "unequal": {"edge_weight": spoilt(WEIGHT, 400, 9.0)},
    "negative weight": {"edge_weight": spoilt(WEIGHT, 555, -1.0)},
    "few weights": {"edge_weight": WEIGHT[1:]},
    "negative q": {"q": spoilt(torch.ones(SIZE), 200, -1.0)},
    "stranded": {"q": spoilt(torch.zeros(SIZE), int(EDGES[0, 0]), 1.0)},
    "tiny q": {"q": 1e-12, "steps": 0},
    "q and alpha": {"q": 1.0, "alpha": 0.1},
    "biased": {"directed": True, "estimator": "tree"},
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", BAD_INPUTS)
def test_bad_input_gets_the_error_of_one_machine(client, mode, case):
    arguments = {"x": X, "edge_index": EDGES, "edge_weight": WEIGHT, **BAD_INPUTS[case]}
    with pytest.raises((ValueError, TypeError)) as expected:
        tg_rsf.smooth(**arguments)
    arguments["x"] = lazy(arguments["x"], {0: 100, -1: 2})
    arguments["edge_index"] = in_mode(mode, arguments["edge_index"])
    with pytest.raises(expected.type, match=re.escape(str(expected.value))):
        computed(smooth(client, **arguments))


@pytest.mark.parametrize("mode", MODES)
def test_faint_degrees_give_the_result_of_one_machine(client, mode):
    edge_index = torch.tensor([[0, 1, 280, 281], [1, 0, 281, 280]])
    weight = torch.tensor([1, 1, 1e-70, 1e-70], dtype=torch.float64)
    options = {"alpha": 0.1, "add_self_loops": False, "num_forests": 4, "seed": 0}
    found = smooth(client, X, in_mode(mode, edge_index), weight, **options)
    assert_same(found, tg_rsf.smooth(X, edge_index, weight, **options))


@pytest.mark.usefixtures("in_rounds")
def test_a_failed_call_spares_the_users_other_futures(client):
    theirs = client.submit(sum, [1, 2])
    for _ in range(3):
        test_walks_that_never_leave_a_cycle_across_blocks_are_refused(client)
    assert client.submit(abs, theirs).result() == 3


def test_bad_scores_are_placed_in_the_whole_array(client):
    y = lazy(spoilt(X, (250, 2), -3.0), (100, 2))
    with pytest.raises(ValueError, match=r"'y' holds -3.0 at \[250, 2\]"):
        computed(label_propagation(client, y, EDGES))


def test_what_a_cluster_cannot_do_is_refused(client):
    with pytest.raises(TypeError, match="'client' is a Tensor"):
        smooth(X, EDGES, WEIGHT)
    with pytest.raises(ValueError, match="'x' requires grad"):
        smooth(client, X.clone().requires_grad_(), EDGES)
    with pytest.raises(ValueError, match="'x' has chunks of unknown size"):
        smooth(client, lazy(X)[lazy(X)[:, 0] > 0], EDGES)
    with pytest.raises(ValueError, match="'num_blocks' is given"):
        smooth(client, X, EDGES, num_blocks=2)
    with pytest.raises(ValueError, match="'tol' is given"):
        smooth(client, X, lazy(EDGES), tol=1e-3)
    with pytest.raises(ValueError, match="'q' is zero at node 0, which a directed graph"):
        smooth(client, X, lazy(EDGES), q=torch.arange(SIZE), directed=True)


@pytest.mark.parametrize("function", [smooth, label_propagation])
def test_docstring_examples(client, function):
    text = function.__doc__.replace("# doctest: +SKIP", "")
    test = doctest.DocTestParser().get_doctest(text, {"client": client}, "example", None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted > 0 == outcome.failed


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.usefixtures("interruptible")
def test_an_interrupted_call_leaves_nothing_behind(unused_client, mode):
    # On the shared cluster, what other tests still hold would count as this call's.
    client = unused_client
    edge_index = in_mode(mode, grid_edges(200), 20_000)

    def interrupt():
        wait_until(lambda: sum(on_workers(client, lambda w: len(w.data))) >= 3)
        _thread.interrupt_main()

    threading.Thread(target=interrupt).start()
    # Minutes of work. `caught` keeps the traceback, and so all the call's variables, alive.
    with pytest.raises(KeyboardInterrupt) as caught:
        smooth(client, gaussian(40_000), edge_index, directed=False, num_forests=1_000_000)
    wait_until(lambda: is_empty(client), 10)
    assert caught.traceback


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.usefixtures("in_rounds")
def test_a_killed_worker_changes_nothing(client, mode, tmp_path):
    scale(client, 3)
    x = gaussian(SIZE, 40)
    plugin = DieAt(
        *{"replicated": ("rsf_smooth", 1), "split": ("rsf_step", 3)}[mode], tmp_path / "x"
    )
    with watching(client, plugin):
        found = smooth(client, x, in_mode(mode, EDGES), WEIGHT, q=0.2, seed=4)
    assert plugin.marker.exists()
    assert_same(found, tg_rsf.smooth(x, EDGES, WEIGHT, q=0.2, seed=4))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.usefixtures("in_rounds")
def test_two_workers_match_one_machine(client, mode):
    scale(client, 2)
    check_forests_and_values(client, mode, 299)


def test_the_example(client, tmp_path, capsys):
    scale(client, 2)
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cluster.py"))["run"](
        client, tmp_path
    )
    output = capsys.readouterr().out
    replicated, split = map(float, re.findall(r"relative error (\S+)%", output))
    assert 0 < replicated < 2
    assert 0 < split < 2
    assert float(re.search(r"accuracy (\S+)%", output)[1]) > 60


def test_features_four_times_the_memory_limit_go_from_zarr_to_zarr(client, tmp_path):
    scale(client, 2)
    side, width = 400, 32
    chunk = gaussian(side * side, width, dtype=torch.float32)
    count = 4 * MEMORY_LIMIT // chunk.numpy().nbytes + 1
    layout = {"shape": (side * side, count * width), "chunks": chunk.shape, "dtype": "float32"}
    source = zarr.create_array(tmp_path / "x.zarr", compressors=None, **layout)
    target = zarr.create_array(tmp_path / "z.zarr", compressors=None, **layout)
    for k in range(count):
        source[:, k * width : (k + 1) * width] = chunk.numpy() + k
    graph, before = tg_rsf.Graph(grid_edges(side), directed=False), set(client.nthreads())

    result = smooth(client, da.from_zarr(source), graph, seed=5)
    # Dask would write 128 MiB at a time, which workers this small cannot afford.
    with dask.config.set({"array.chunk-size": "32MiB"}):
        result.to_zarr(target)

    assert set(client.nthreads()) == before, "a worker ran out of memory"
    expected = tg_rsf.smooth(chunk, graph, seed=5)
    for k in range(0, count, 7):
        found = torch.from_numpy(target[:, k * width : (k + 1) * width])
        assert (found - k - expected).abs().max() < 2e-4
    for array in (source, target):
        array.resize((0, 0))


@pytest.mark.parametrize("mode", MODES)
def test_one_worker_matches_one_machine(client, mode):
    scale(client, 1)
    check_forests_and_values(client, mode, 1000)


def test_peak_memory_of_a_task_falls_with_the_size_of_the_blocks(client, monkeypatch):
    # A split graph eliminates no nodes, so one machine must not either, to give the same values.
    monkeypatch.setattr("tg_rsf._solve.route.LEAST_SIZE_TO_REDUCE", 10**9)
    scale(client, 1)
    side, peaks = 300, {}
    x, edge_index = gaussian(side * side, 4), grid_edges(side)
    options = {"num_forests": 2, "steps": 1, "directed": False, "seed": 0}
    for count in (2, 8):
        with watching(client, PeakMemory()):
            arrays = lazy(x, (len(x) // count, 4)), lazy(edge_index, (2, 2 * len(x) // count))
            result = smooth(client, *arrays, num_blocks=count, **options)
            largest = float(result.max().compute())
            (peaks[count],) = on_workers(client, lambda worker: worker.plugins["watch"].peak)
        assert largest == pytest.approx(tg_rsf.smooth(x, edge_index, **options).max())
    assert peaks[2] > 3.3 * peaks[8] > 0
