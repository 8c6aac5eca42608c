"""A baseline with no features and no training, beside PyG's truncated iteration."""

from common import accuracy, load_dataset, parse_arguments
from torch_geometric.nn import LabelPropagation

from tg_rsf.nn import RSFLabelPropagation


def main() -> None:
    name, data = load_dataset(parse_arguments(__doc__))
    arguments = data.y, data.edge_index, data.train_mask
    unreached = int((RSFLabelPropagation().predict(*arguments) == -1).sum())
    print(f"{name}: no label reaches {unreached} nodes, which count as class 0")
    for alpha in (0.9, 0.99):
        for model in (LabelPropagation(50, alpha), RSFLabelPropagation(alpha=alpha, seed=0)):
            print(f"{model!s:45} accuracy {accuracy(model(*arguments), data):.1%}")


if __name__ == "__main__":
    main()
