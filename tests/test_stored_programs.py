"""Exported programs, `weights_only` files and `repr`s of a release hold in every later one.

Run this file with a format's number to store today's. Never replace an older file.
"""

import dataclasses
import io
import re
import sys
from itertools import product
from pathlib import Path

import pandas as pd
import pytest
import torch
from reference import dense_smooth, gaussian, path_edges, random_graph, relative_error

import tg_rsf
from tg_rsf import nn, transforms

FOLDER = Path(__file__).parent / "stored"
EDGES, X = random_graph(12, 30), gaussian(12, 3)
Y, MASK = torch.arange(12) % 3, torch.arange(12) < 5

each_format = pytest.mark.parametrize("number", [1, 2, 3, 4])


def results_to_store():
    y, ends = torch.tensor([0, 0, 1, 1]), torch.tensor([True, False, False, True])
    labels = nn.RSFLabelPropagation(directed=False, seed=0)
    signal = torch.linspace(0, 9, 200).sin() + 0.3 * gaussian(200)
    results = [
        tg_rsf.estimate(X, *EDGES, seed=0),
        tg_rsf.resistance(*EDGES, seed=0),
        tg_rsf.trace(*EDGES, q=1.0, seed=0),
        tg_rsf.sample_forests(*EDGES, q=1.0, seed=0),
        tg_rsf.select_q(signal, path_edges(200), directed=False, seed=0),
        labels.select_alpha(y, path_edges(4), ends, val_mask=~ends),
        tg_rsf.classify(Y, EDGES[0], torch.arange(12) < 9, seed=0),
        tg_rsf.classify(Y, EDGES[0], torch.arange(12) < 9, x=X, seed=0),
        tg_rsf.regress(X[:, :2], EDGES[0], torch.arange(12) < 9, x=X[:, 2:], seed=0),
    ]
    graphs = [tg_rsf.Graph(*EDGES), tg_rsf.Graph(*random_graph(12, 30, 1, True), 12, True)]
    table = pd.DataFrame({"source": list("abcdefghijk"), "target": list("bcdefghijkl")})
    graphs.append(tg_rsf.Graph.from_pandas(table, directed=False))
    return {
        "results": [(item, dataclasses.asdict(item), repr(item)) for item in results],
        "graphs": [(graph, tg_rsf.exact(X, graph), repr(graph)) for graph in graphs],
    }


class Labels(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.RSFLabelPropagation(alpha=0.7, num_classes=3, tol=1e-6)

    def forward(self, y, edge_index, mask):
        return self.layer(y, edge_index, mask)


class Filler(torch.nn.Module):
    def forward(self, x, known, edge_index):
        return tg_rsf.interpolate(x, known, edge_index, fill_value=-1, tol=1e-8)


def programs_to_store():
    learned = torch.nn.Parameter(torch.tensor(0.3))
    uses = {
        "solved": (nn.RSFPropagate(alpha=learned, tol=1e-8), (X, *EDGES)),
        "sampled": (nn.RSFPropagate(q=0.5, steps=30, num_forests=2, cached=True), (X, *EDGES)),
        "labels": (Labels(), (Y, EDGES[0], MASK)),
        "filler": (Filler(), (X, torch.arange(3, 7), EDGES[0])),
    }
    programs = {}
    for name, (module, inputs) in uses.items():
        program, file = torch.export.export(module.eval(), inputs), io.BytesIO()
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds the paths of the machine.
        torch.export.save(program, file)
        programs[name] = file.getvalue(), inputs, module(*inputs).detach()
    return programs


@each_format
def test_results_open_with_weights_only(number):
    stored = torch.load(FOLDER / f"format_{number}_results.bin", weights_only=True)
    names = {type(item).__name__ for item, _, _ in stored["results"]}
    assert names >= {"Estimate", "Forests", "QSelection", "AlphaSelection"}
    for item, fields, text in stored["results"]:
        assert repr(item) == text
        for name, value in fields.items():
            found = getattr(item, name)
            if torch.is_tensor(value) or name == "errors":
                torch.testing.assert_close(found, value, rtol=0, atol=0)
            else:
                assert found == value
    for graph, expected, text in stored["graphs"]:
        assert repr(graph) == text
        torch.testing.assert_close(tg_rsf.exact(X, graph), expected)


def open_program(number, name):
    content, inputs, expected = torch.load(
        FOLDER / f"format_{number}_programs.bin", weights_only=True
    )[name]
    return torch.export.load(io.BytesIO(content)).module(), inputs, expected


@pytest.mark.parametrize(
    ("number", "name"),
    [*product([1, 2, 3, 4], ["solved", "sampled", "labels"]), *product([2, 3, 4], ["filler"])],
)
def test_exported_programs_give_their_results(number, name):
    program, inputs, expected = open_program(number, name)
    assert relative_error(program(*inputs).detach(), expected.double()) < 1e-5


@each_format
def test_an_exported_program_still_learns(number):
    program, inputs, _ = open_program(number, "solved")
    (alpha,) = program.parameters()
    found = torch.autograd.grad(program(*inputs).square().sum(), alpha)
    expected = torch.autograd.grad(dense_smooth(*inputs, alpha=alpha).square().sum(), alpha)
    torch.testing.assert_close(found, expected)


SYSTEM = "Tensor? edge_index, Tensor? edge_weight, Tensor? strength, Tensor seed, Tensor? token"
OPTIONS = (
    "float value, bool teleports, float exponent, bool add_self_loops, float dropout, "
    "int? num_forests, int? steps, str? estimator, float? tol, bool? directed, bool progress, "
    "bool local, float fallback_tol, int? max_iter"
)
RELEASED_SCHEMAS = {
    "propagate": f"(Tensor x, {SYSTEM}, bool adjoint, {OPTIONS}) -> Tensor",
    "parameter_gradients": (
        f"(Tensor grad, Tensor x, {SYSTEM}, bool wants_weights, {OPTIONS}) -> (Tensor, Tensor)"
    ),
    "label_matrix": "(Tensor labels, Tensor? mask, SymInt size, SymInt? num_classes) -> Tensor",
}


@pytest.mark.parametrize("name", RELEASED_SCHEMAS)
def test_ops_only_gain_arguments_with_defaults_at_the_end(name):
    arguments, returns = RELEASED_SCHEMAS[name].split(") -> ")
    released = re.escape(f"tg_rsf::{name}{arguments}"), re.escape(returns)
    today = str(getattr(torch.ops.tg_rsf, name).default._schema)
    assert re.fullmatch(r"{}(, [^,=]+=[^,]+)*\) -> {}".format(*released), today)


WORK = {"num_forests": 3, "steps": 2, "estimator": "root", "tol": 0.01, "directed": True, "seed": 5}
WORK_TEXT = "num_forests=3, steps=2, estimator='root', tol=0.01, directed=True, seed=5"
PLACE = {"edge_weight": "w", "edge_type": ("a", "to", "a")}
PLACE_TEXT = "edge_weight='w', edge_type=['a', 'to', 'a']"
RELEASED_REPRS = {
    "RSFPropagate()": transforms.RSFPropagate(progress=False),
    "RSFPropagate(q=[0.5, 2], attr='pos', out='z')": transforms.RSFPropagate(
        q=[0.5, 2], attr="pos", out="z"
    ),
    "RSFPropagate(q=tensor(shape=[3], sha256=8e628779e6a7))": transforms.RSFPropagate(
        q=torch.tensor([1.0, 2.0, 3.0])
    ),
    f"RSFPropagate(alpha=0.1, add_self_loops=False, {PLACE_TEXT}, {WORK_TEXT})": (
        transforms.RSFPropagate(alpha=0.1, add_self_loops=False, **PLACE, **WORK)
    ),
    "RSFLabelPropagation(alpha=0.9)": transforms.RSFLabelPropagation(leave_one_out=False),
    "RSFLabelPropagation(alpha=0.9, leave_one_out=True)": transforms.RSFLabelPropagation(),
    f"RSFLabelPropagation(mu=1.0, sigma=0.0, num_classes=3, {PLACE_TEXT}, {WORK_TEXT})": (
        transforms.RSFLabelPropagation(
            mu=1.0, sigma=0.0, num_classes=3, leave_one_out=False, **PLACE, **WORK
        )
    ),
    "RSFFeaturePropagation()": transforms.RSFFeaturePropagation(fill_value=0),
    "RSFFeaturePropagation(fill_value='mean')": transforms.RSFFeaturePropagation(),
    "RSFFeaturePropagation(missing_mask='gaps', normalization='sym', fill_value=-1.0, "
    f"{PLACE_TEXT}, num_forests=3, seed=5)": transforms.RSFFeaturePropagation(
        "gaps", normalization="sym", fill_value=-1, num_forests=3, seed=5, **PLACE
    ),
}


@pytest.mark.parametrize("text", RELEASED_REPRS)
def test_a_transform_keeps_the_repr_by_which_pyg_knows_a_processed_dataset(text):
    assert repr(RELEASED_REPRS[text]) == text


if __name__ == "__main__":
    for part, content in ("results", results_to_store()), ("programs", programs_to_store()):
        with open(FOLDER / f"format_{sys.argv[1]}_{part}.bin", "xb") as file:
            torch.save(content, file)
