"""Personalised PageRank, and the rewiring of a graph by its own diffusion."""

from .functions import pagerank, pagerank_scores
from .gdc import GdcOptions, check_edge_attr, check_gdc, rewire

__all__ = ["GdcOptions", "check_edge_attr", "check_gdc", "pagerank", "pagerank_scores", "rewire"]
