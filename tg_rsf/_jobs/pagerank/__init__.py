"""Personalised PageRank, and the rewiring of a graph by its own diffusion."""

from .functions import pagerank, pagerank_scores
from .gdc import rewire
from .gdc_checks import check_edge_attr, check_gdc

__all__ = ["check_edge_attr", "check_gdc", "pagerank", "pagerank_scores", "rewire"]
