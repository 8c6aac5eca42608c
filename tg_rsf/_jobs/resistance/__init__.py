"""Estimate effective resistances, and sparsify a graph by them."""

from .functions import check_conductances, graph_and_columns, refuse_directed, resistance
from .sparsification import sparsify

__all__ = ["check_conductances", "graph_and_columns", "refuse_directed", "resistance", "sparsify"]
