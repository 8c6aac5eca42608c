"""Lazy results of a client that is not Dask's default."""

from contextlib import suppress
from typing import Any

import dask
import dask.array as da
from distributed import Client, get_client


class BoundArray(da.Array):
    """Computes on the cluster that holds its graph. Arrays derived from it are ordinary ones."""

    _client: Client

    @property
    def __dask_scheduler__(self) -> Any:  # type: ignore[override]
        return self._client.get

    def _on_cluster(self, method: str, *arguments: Any, **options: Any) -> Any:
        with dask.config.set(scheduler=self._client):
            return getattr(super(), method)(*arguments, **options)

    def compute(self, **options: Any) -> Any:
        return self._on_cluster("compute", **options)

    def persist(self, **options: Any) -> Any:
        return bound_to(self._client, self._on_cluster("persist", **options))

    def store(self, *arguments: Any, **options: Any) -> Any:
        return self._on_cluster("store", *arguments, **options)

    def to_zarr(self, *arguments: Any, **options: Any) -> Any:
        return self._on_cluster("to_zarr", *arguments, **options)


def bound_to(client: Client, result: Any) -> Any:
    """Tie a lazy result to its client, as another scheduler would not find its futures."""
    if not isinstance(result, da.Array):
        return result
    with suppress(ValueError):  # There is no default client.
        if get_client() is client:
            return result
    bound = BoundArray(result.dask, result.name, result.chunks, meta=result._meta)
    bound._client = client
    return bound
