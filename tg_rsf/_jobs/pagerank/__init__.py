"""Personalised PageRank, and the rewiring of a graph by its own diffusion."""

from . import gdc
from .checks import check_invertible, require_room_for_edges
from .functions import pagerank
from .gdc_checks import (
    DiffusionOptions,
    SparsificationOptions,
    check_choice,
    check_diffusion,
    check_edge_attr,
    check_sparsification,
)
from .push import LEAST_VALUE, Diffusion, PageRank, Rows, Selection, concatenate

__all__ = [
    "LEAST_VALUE",
    "Diffusion",
    "DiffusionOptions",
    "PageRank",
    "Rows",
    "Selection",
    "SparsificationOptions",
    "check_choice",
    "check_diffusion",
    "check_edge_attr",
    "check_invertible",
    "check_sparsification",
    "concatenate",
    "gdc",
    "pagerank",
    "require_room_for_edges",
]
