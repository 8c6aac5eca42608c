"""The dataset and the scores that the examples share."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.datasets import Planetoid
from torch_geometric.transforms import Compose, NormalizeFeatures
from torch_geometric.utils import remove_self_loops, to_undirected


def parse_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="a root for Planetoid, or a folder with <name>.npz; by default, a generated graph",
    )
    parser.add_argument("name", nargs="?", default="Cora", choices=["Cora", "CiteSeer", "PubMed"])
    parser.add_argument("--download", action="store_true", help="let PyG fetch a missing dataset")
    return parser.parse_args()


def load_dataset(arguments: argparse.Namespace, pre_transform: Any = None) -> tuple[str, Data]:
    """The graph's name and data, with each row of features normalised before `pre_transform`."""
    prepare = Compose([NormalizeFeatures(), *([pre_transform] if pre_transform else [])])
    if arguments.folder is None:
        return "A generated graph", prepare(generated_graph())
    packed = arguments.folder / f"{arguments.name.lower()}.npz"
    if packed.exists():
        return arguments.name, prepare(read_npz(packed))
    raw = arguments.folder / arguments.name / "raw"
    if not arguments.download and not any(raw.glob("ind.*")):
        raise SystemExit(f"Neither {packed} nor {raw} has data. Add --download to fetch it there.")
    # The examples prepare the data differently, so none may take over another's processed files.
    dataset = Planetoid(arguments.folder, arguments.name, pre_transform=prepare, force_reload=True)
    return arguments.name, dataset[0]


def read_npz(path: Path) -> Data:
    """Read `edge_index`, `y`, the three masks, and the features as the parts of a CSR matrix."""
    with np.load(path) as file:
        parts = file["x_data"], file["x_indices"], file["x_indptr"]
        x = scipy.sparse.csr_array(parts, tuple(file["x_shape"])).toarray()
        masks = {key: torch.from_numpy(file[key]) for key in file if key.endswith("_mask")}
        edge_index, y = (torch.from_numpy(file[key]).long() for key in ("edge_index", "y"))
    return Data(x=torch.from_numpy(x).float(), edge_index=edge_index, y=y, **masks)


def generated_graph(num_nodes: int = 6000, num_classes: int = 5, num_words: int = 200) -> Data:
    """Papers that mostly cite their own field, and use its words a little more than others."""
    random = np.random.default_rng(0)
    y = np.arange(num_nodes) % num_classes
    source, target = random.integers(num_nodes, size=(2, 3 * num_nodes))
    target = np.where(random.random(source.size) < 0.75, target - y[target] + y[source], target)
    own_words = np.arange(num_words) % num_classes == y[:, None]
    x = random.random((num_nodes, num_words)) < 0.05 + 0.06 * own_words
    edge_index = remove_self_loops(to_undirected(torch.from_numpy(np.stack([source, target]))))[0]
    ids = torch.arange(num_nodes)
    return Data(
        x=torch.from_numpy(x).float(),
        edge_index=edge_index,
        y=torch.from_numpy(y),
        train_mask=ids < 20 * num_classes,
        val_mask=(ids >= 500) & (ids < 1000),
        test_mask=ids >= 1000,
    )


def accuracy(scores: Tensor, data: Data, mask: str = "test_mask") -> float:
    return float((scores.argmax(dim=1) == data.y)[data[mask]].double().mean())


def linear_accuracy(x: Tensor, data: Data, inverse_penalty: float = 1000.0) -> float:
    """The test accuracy of logistic regression; `inverse_penalty` is scikit-learn's C."""
    train_x, train_y = x[data.train_mask].double(), data.y[data.train_mask]
    model = torch.nn.Linear(x.size(1), int(data.y.max()) + 1, dtype=torch.float64)
    for parameter in model.parameters():
        torch.nn.init.zeros_(parameter)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=500, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = F.cross_entropy(model(train_x), train_y, reduction="sum")
        value = value + model.weight.square().sum() / (2 * inverse_penalty)
        value.backward()
        return value.detach()

    optimizer.step(loss)
    return accuracy(model(x.double()), data)
