"""Train an MLP whose predictions are propagated: APPNP's model, with one line changed."""

import torch
import torch.nn.functional as F
from common import accuracy, load_dataset, parse_arguments
from torch import Tensor
from torch_geometric import seed_everything
from torch_geometric.data import Data
from torch_geometric.nn import MLP

from tg_rsf.nn import RSFPropagate


class Net(torch.nn.Module):
    def __init__(self, data: Data, propagate: torch.nn.Module) -> None:
        super().__init__()
        self.mlp = MLP([data.num_features, 64, int(data.y.max()) + 1], dropout=0.5, norm=None)
        self.propagate = propagate

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.propagate(self.mlp(x), edge_index)


def train(model: torch.nn.Module, data: Data, epochs: int = 200) -> float:
    """Return the test accuracy at the epoch with the best validation accuracy."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    history = []
    for _ in range(epochs):
        optimizer.zero_grad()
        scores = model.train()(data.x, data.edge_index)
        F.cross_entropy(scores[data.train_mask], data.y[data.train_mask]).backward()
        optimizer.step()
        with torch.no_grad():
            scores = model.eval()(data.x, data.edge_index)
        history.append((accuracy(scores, data, "val_mask"), accuracy(scores, data)))
    return max(history, key=lambda epoch: epoch[0])[1]


def main() -> None:
    name, data = load_dataset(parse_arguments(__doc__))
    seed_everything(0)
    model = Net(data, RSFPropagate(alpha=0.1, cached=True))
    print(f"{name}, with {model.propagate}: accuracy {train(model, data):.1%}")


if __name__ == "__main__":
    main()
