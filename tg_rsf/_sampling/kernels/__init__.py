"""Compiled loops that sample forests."""
