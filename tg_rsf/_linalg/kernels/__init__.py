"""Compiled loops over the rows of panels, and those that factorise a matrix."""
