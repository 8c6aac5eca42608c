"""Treat several types of node and edge as one graph."""

from .checks import Relation, check_edge_type, choose_relations, named_weights, naming
from .graph import Features, HeteroGraph
from .relays import smooth_features

__all__ = [
    "Features",
    "HeteroGraph",
    "Relation",
    "check_edge_type",
    "choose_relations",
    "named_weights",
    "naming",
    "smooth_features",
]
