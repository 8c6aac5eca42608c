"""Label propagation as functions: with the options given, or with options that it chooses."""

import torch
from torch import Tensor

from ..._graph import GraphLike
from ..._label_accuracy import Classification
from ..._runtime.docstrings import shares_arguments
from ..smoothing import smooth
from .attributes import LabelOptions
from .checks import check_num_classes
from .classes import best_classes
from .matrix import count_masked_classes
from .search import search
from .selection import Scoring, check_scoring

_REPEATED = ("num_classes", "num_forests", "steps", "estimator", "tol", "directed", "seed")


@shares_arguments(smooth)
def label_propagation(
    y: Tensor,
    edge_index: GraphLike,
    mask: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *,
    num_nodes: int | None = None,
    alpha: float | None = None,
    mu: float | None = None,
    sigma: float = 0.5,
    num_classes: int | None = None,
    leave_one_out: bool = False,
    keep_labels: bool = False,
    balance: bool = False,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Tensor:
    """Propagate labels to convergence, as `tg_rsf.nn.RSFLabelPropagation` does.

    The scores are (1 - α) (I - α D^-σ W D^(σ-1))⁻¹ Y, for the weights W with no added loops, their
    degrees D, and the known labels Y. For classes, with the options chosen for you, see `classify`.

    Args:
        y: Classes of shape `[N]` or `[N, 1]`, or one-hot, soft or multi-label rows. -1 or NaN
            marks an unknown label. It may also hold the labels of the masked nodes only. One
            column of floats holds scores if any has a fraction, or if `num_classes` is 1. A
            pandas Categorical of names stands for its codes.
        edge_index: Sources and targets of shape `[2, E]`, a sparse matrix, or a `Graph`.
        mask: The nodes whose labels are used, as booleans or ids. By default, all.
        edge_weight: One non-negative weight for each edge.
        num_nodes: Needed only if neither `y`, `mask` nor the graph shows the last node.
        alpha: As in PyG, one minus the teleport probability. The default is 0.9; 0 gives Y.
        mu: The weight of the labels beside smoothness, 2 (1 - α) / α, in place of `alpha`.
        sigma: The normalisation, from 0 to 1. PyG's is ½, and 1 averages labels. On an undirected
            graph 0 gives PageRank; on a directed one it does not, as D holds the in-degrees.
        num_classes: The number of classes. By default, one more than the largest in `y`.
        leave_one_out: Remove the diagonal of that matrix, so that a node's scores do not depend on
            its own label, whatever the seed. They can then be features for training. They are
            unbiased, and by default within about 10% on the labelled rows. With `tol` it takes a
            solve for each labelled node. Where labels times nodes pass 4 million, their gradients
            are unbiased but noisy, by half their size or more. The default is False.
        keep_labels: Labelled nodes keep their labels, and each other node gets the weighted mean
            of its neighbours' scores: the harmonic classifier, which has no `alpha` or `sigma`. It
            is solved to 10⁻⁶, unless `num_forests` or `steps` asks for an estimate. The default
            is False.
        balance: Scale each class's column of Y to the same total, so that a rare class can win.
            That total is the number of labelled nodes over `num_classes`, in the whole of a
            `Batch`. The default is False.

    Returns:
        The scores, of shape `[N, num_classes]`.

    Examples:
        >>> import torch, tg_rsf
        >>> y, path = torch.tensor([0, -1, -1, 1]), torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> tg_rsf.label_propagation(y, path, alpha=0.5, directed=False).argmax(dim=1)
        tensor([0, 0, 1, 1])
    """
    settings = LabelOptions()
    settings._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
    settings._set_labelling(alpha, mu, sigma, num_classes)
    settings._set_variant(leave_one_out, keep_labels, balance)
    return settings._scores(y, edge_index, mask, edge_weight, num_nodes)


@shares_arguments(label_propagation)
@torch.no_grad()
def classify(
    y: Tensor,
    edge_index: GraphLike,
    mask: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *,
    val_mask: Tensor | None = None,
    scoring: Scoring = "accuracy",
    num_nodes: int | None = None,
    num_classes: int | None = None,
    num_forests: int | None = None,
    steps: int | None = None,
    estimator: str | None = None,
    tol: float | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Classification:
    """Classify the nodes by label propagation, and choose `alpha`, `sigma` and `balance` for it.

    It scores a few settings, and weighs those scores against a prior that favours `alpha=0.99`,
    `sigma=0` and `balance=True`. The prior is worth a few labels, so it decides only where the
    labels cannot tell. Labels outside the two masks play no part.

    Args:
        val_mask: The nodes to score on, as booleans or ids, and none of them in `mask`; `y` then
            needs a row for every node. Their labels are never propagated. By default each labelled
            node is scored with its own label left out. To save time, about a third of its class's
            labels at most are left out with it, and the rest are scaled up to match.
        scoring: What to maximise, by scikit-learn's names: `"accuracy"`, the default;
            `"balanced_accuracy"`, the mean recall of the classes; `"roc_auc"`, the mean AUC of
            each class against the rest; or `"neg_log_loss"`. Or a function that takes the scored
            nodes' classes `[M]` and their probabilities `[M, num_classes]`, as tensors on the CPU,
            and returns a mean over those nodes, for which higher is better.
        num_classes: The number of classes. By default, one more than the largest in the masks.

    Returns:
        The `.classes` and their `.proba`, and the `.options` with which `RSFLabelPropagation`
        gives the same. Printing it shows the choice and its evidence.

    Examples:
        >>> import tg_rsf
        >>> from torch_geometric.datasets import KarateClub
        >>> data = KarateClub()[0]
        >>> result = tg_rsf.classify(data.y, data.edge_index, data.train_mask)
        >>> result.classes.shape, result.options["alpha"], result.evidence
        (torch.Size([34]), 0.99, 'prior')
    """
    name, settings = check_scoring(scoring), LabelOptions()
    settings._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
    if settings.seed is None and settings._options().estimator:
        # All candidates share their forests, and the options can then repeat the result.
        settings.seed = int(settings._options().seed_bits()) % 2**31
    count = check_num_classes(num_classes) or count_masked_classes(
        y, edge_index, mask, val_mask, num_nodes
    )
    settings._set_labelling(None, None, 0.5, count)
    settings._set_variant(leave_one_out=False, keep_labels=False, balance=True)
    found = search(
        settings._classifier(y, edge_index, mask, edge_weight, num_nodes), y, val_mask, scoring
    )
    scores = found.classifier.scores()
    given = {key: getattr(settings, key) for key in _REPEATED if getattr(settings, key) is not None}
    return Classification(
        classes=best_classes(scores),
        proba=found.classifier.probabilities(scores),
        options=found.best._asdict() | given,
        candidates=[candidate._asdict() for candidate in found.scores],
        scores=torch.tensor(list(found.scores.values()), dtype=torch.float64, device="cpu"),
        scoring=name,
        evidence=found.evidence,
        num_scored=found.num_scored,
    )
