"""Predict classes or values from the graph, a few labels and any features, with nothing to tune."""

from .functions import classify, regress

__all__ = ["classify", "regress"]
