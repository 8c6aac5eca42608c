"""Compiled loops that only this layer uses."""
