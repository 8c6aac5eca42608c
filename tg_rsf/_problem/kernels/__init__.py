"""Compiled loops that build and reorder a graph."""
