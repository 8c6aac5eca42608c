"""Smooth a dataset's features once, as its `pre_transform`, and fit a linear classifier."""

from common import linear_accuracy, load_dataset, parse_arguments

from tg_rsf.transforms import RSFPropagate


def main() -> None:
    transform = RSFPropagate(alpha=0.1, out="x_smooth", seed=0)
    name, data = load_dataset(parse_arguments(__doc__), pre_transform=transform)
    print(f"{name}, with {transform}")
    print(f"raw features       accuracy {linear_accuracy(data.x, data):.1%}")
    print(f"smoothed features  accuracy {linear_accuracy(data.x_smooth, data):.1%}")


if __name__ == "__main__":
    main()
