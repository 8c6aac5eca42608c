"""All that is derived from one graph, kept for as long as the graph is."""

from collections.abc import Callable
from typing import Any, TypeVar

from .._runtime import tuning
from .topology import Topology

T = TypeVar("T")


class GraphCache:
    """A topology, and the last few things of each kind that were built from it.

    Nothing in it may refer back to it, so that all is freed as soon as the graph's owner is.
    Threads may share it without a lock: at worst two of them build the same thing.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        # Operators on this graph may keep forests of this many nodes in all, beyond the usual.
        self.kept_nodes = 0
        # Each kind has a list of keys and values, the newest first.
        self._entries: dict[str, list[tuple[tuple[Any, ...], Any]]] = {}

    def get(self, key: tuple[Any, ...], build: Callable[[], T]) -> T:
        """Return what was built for an equal key, or build it. A key begins with its kind."""
        kept = self._entries.get(key[0], [])
        entry = next((entry for entry in kept if entry[0] == key), None) or (key, build())
        others = [other for other in kept if other is not entry]
        self._entries[key[0]] = [entry, *others][: tuning.CACHED_OF_EACH_KIND]
        return entry[1]

    def forget(self, kind: str) -> None:
        self._entries.pop(kind, None)
