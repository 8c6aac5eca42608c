"""Compiled loops that reduce a network of resistors, and read resistances from a forest."""
