"""Compiled loops that give entries of the diagonal, from forests or by elimination."""
