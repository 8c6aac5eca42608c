"""The main job: smooth features and propagate labels, beside the exact answers.

Usage: python examples/demo.py [FOLDER [NAME]]

With no folder it runs on a generated citation-like graph, and needs no download.
"""

import time
from collections.abc import Callable

import torch
from common import accuracy, linear_accuracy, load_dataset, parse_arguments

import tg_rsf


def timed(function: Callable[[], torch.Tensor]) -> tuple[torch.Tensor, float]:
    function()  # The first call compiles the kernels, or loads them.
    start = time.perf_counter()
    return function(), 1000 * (time.perf_counter() - start)


def main() -> None:
    name, data = load_dataset(parse_arguments(__doc__))
    graph = tg_rsf.Graph(data.edge_index, num_nodes=data.num_nodes)
    print(f"{name}: {graph}, {data.num_features} features")

    ours, our_time = timed(lambda: tg_rsf.smooth(data.x, graph, alpha=0.1, seed=0))
    truth, exact_time = timed(lambda: tg_rsf.exact(data.x, graph, alpha=0.1))
    print("\nSmoothing at alpha=0.1, then logistic regression")
    print(f"  relative error  {(ours - truth).norm() / truth.norm():.2%}")
    print(f"  forests         accuracy {linear_accuracy(ours, data):.1%}  {our_time:.1f} ms")
    print(f"  exact           accuracy {linear_accuracy(truth, data):.1%}  {exact_time:.1f} ms")
    print(f"  no smoothing    accuracy {linear_accuracy(data.x, data):.1%}")

    arguments = data.y, graph, data.train_mask
    sampled = tg_rsf.nn.RSFLabelPropagation(alpha=0.9, seed=0)
    converged = tg_rsf.nn.RSFLabelPropagation(alpha=0.9, tol=1e-6)
    ours, our_time = timed(lambda: sampled(*arguments))
    truth, exact_time = timed(lambda: converged(*arguments))
    classes = converged.predict(*arguments)
    agreement = (ours.argmax(dim=1) == classes)[classes >= 0].double().mean()
    print("\nLabel propagation at alpha=0.9")
    print(f"  relative error  {(ours - truth).norm() / truth.norm():.3%}")
    print(f"  same class      {agreement:.1%} of the nodes that a label reaches")
    print(f"  forests         accuracy {accuracy(ours, data):.1%}  {our_time:.1f} ms")
    print(f"  exact           accuracy {accuracy(truth, data):.1%}  {exact_time:.1f} ms")


if __name__ == "__main__":
    main()
