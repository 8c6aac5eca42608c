"""Users' own ids of nodes, as a pandas `Index`: number them, find them, and store them.

pandas does the matching, but it compares integers with floats as floats, which would merge large
ids. So all ids first go through `as_index`, which gives each value one plain form. pandas is
optional, and is imported only once a call needs it.
"""

import datetime
import json
import sys
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any
from uuid import UUID

import numpy as np
from torch import Tensor

from ._checks.edges import check_weights
from ._checks.tensors import as_tensor, to_array, type_name
from ._runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame, Index

_SHOWN_IDS = 3
# These ids are stored as text, under the name of their type.
_TEXT_READERS: dict[str, Callable[[str], Any]] = {
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "Decimal": Decimal,
    "Period": str,
    "Timestamp": lambda text: import_pandas().Timestamp(text),
    "UUID": UUID,
}


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as missing:
        raise ImportError(
            "A graph with ids, such as a NetworkX graph whose nodes are not 0 to N - 1, needs "
            "pandas for this call. Run: pip install pandas"
        ) from missing
    return pandas


def is_table(value: Any) -> bool:
    """Whether it is a pandas Series or DataFrame. A caller who has one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def some_of(ids: Any) -> str:
    """Show the first few, with quotes that tell strings from numbers."""
    shown = ", ".join(f"{value!r:.60}" for value in ids[:_SHOWN_IDS].tolist())
    return f"{shown}, ..." if len(ids) > _SHOWN_IDS else shown


# Reading and finding ids.


def as_index(values: Any, name: str) -> "Index":
    """Return ids in their plain form: no categories, no nullable numbers, no whole floats."""
    pd = import_pandas()
    if isinstance(values, Tensor):
        values = to_array(as_tensor(values, name))
    if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
        shape = f" of shape {list(values.shape)}" if hasattr(values, "shape") else ""
        raise TypeError(f"'{name}' is a {type_name(values)}{shape}. Pass one list of ids.")
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    elif not hasattr(values, "dtype"):
        # Left to itself, pandas would turn all integers into floats for the sake of one float.
        scalars = (v.item() if isinstance(v, Tensor) and v.dim() == 0 else v for v in values)
        values = np.fromiter(scalars, object)
    index = pd.Index(values, tupleize_cols=False)
    if index.hasnans:
        raise _missing_ids(name, index.isna())
    if isinstance(index.dtype, pd.CategoricalDtype):
        index = index.astype(index.categories.dtype)
    if index.dtype == object:
        if index.inferred_type == "mixed-integer-float":
            whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in index]
            index = pd.Index(whole, object, name=index.name)
        index = index.infer_objects()
    if index.dtype.kind in "iuf":
        index = pd.Index(_plain_numbers(index, name), name=index.name)
    return index


def _missing_ids(name: str, is_missing: Array) -> ValueError:
    return ValueError(
        f"'{name}' lacks an id in {is_missing.sum():,} of its rows, first in row "
        f"{is_missing.argmax()} (counting from 0). Fill them in, or drop them with 'dropna'. If "
        "'NA' or 'null' is a name in a CSV file, read that with keep_default_na=False."
    )


def _plain_numbers(index: "Index", name: str) -> Array:
    values = index.to_numpy(getattr(index.dtype, "numpy_dtype", index.dtype))
    if values.dtype.kind != "f":
        return values if int(values.max(initial=0)) >= 2**63 else values.astype(np.int64)
    bits = np.finfo(values.dtype).nmant + 1
    if (too_large := np.abs(values) > 2**bits).any():
        raise ValueError(
            f"'{name}' holds ids as {values.dtype}, which loses digits above 2**{bits}, and has "
            f"{some_of(values[too_large])}. Read them as integers or strings, as with "
            "dtype='Int64' in 'read_csv'."
        )
    return values if (values % 1).any() else values.astype(np.int64)


def distinct_ids(values: Any, name: str) -> "Index":
    index = as_index(values, name)
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()
        raise ValueError(
            f"'{name}' repeats {len(repeated):,} of its ids: {some_of(repeated)}. Keep one row for "
            "each node, as 'drop_duplicates' or 'groupby' does."
        )
    return index


def find(ids: "Index", wanted: "Index", name: str, way_out: str, among: str = "the graph") -> Array:
    """Return the place in `ids` of each wanted one. The `way_out` is for ids that are just new."""
    places = _places(ids, wanted)
    if (places >= 0).all():
        return places
    unknown = wanted[places < 0].unique()
    meant = ids[_loosely(ids).isin(_loosely(unknown))]
    if len(meant):
        way_out = f"It has {some_of(meant)}. {_MAKE_ALIKE}"
    elif (places < 0).all() and len(ids):
        way_out = f"Its own are {some_of(ids)}. {way_out}"
    raise ValueError(
        f"'{name}' has ids that {among} lacks, {len(unknown):,} in all: {some_of(unknown)}. "
        f"{way_out}"
    )


def _places(ids: "Index", wanted: "Index") -> Array:
    if ids.dtype != wanted.dtype and {ids.dtype.kind, wanted.dtype.kind} <= set("iuf"):
        # Python compares numbers of two types exactly.
        ids = ids.astype(object)
        wanted = wanted.astype(object)
    return ids.get_indexer(wanted)


_MAKE_ALIKE = (
    "They differ only in type or by spaces: give all one type, as with 'astype(str)', and remove "
    "the spaces with 'str.strip()'."
)


def _loosely(ids: "Index") -> "Index":
    """Return the ids as text in which 17, 17.0, "17" and " 17" are the same."""
    return ids.map(str).astype(str).str.strip().str.removesuffix(".0")


def refuse_shuffled(index: "Index", name: str) -> None:
    """Refuse an index of 0 to N - 1 in another order, beside a graph without ids."""
    if index.dtype.kind not in "iuf" or index.is_monotonic_increasing or index.hasnans:
        return
    if np.array_equal(np.sort(index.to_numpy()), np.arange(len(index))):
        raise ValueError(
            f"'{name}' has the index {some_of(index)}, which is 0 to N - 1 in another order, so "
            f"the nodes could be its rows or its index. For the index, pass '{name}.sort_index()', "
            f"and for the rows, '{name}.reset_index(drop=True)'."
        )


def ids_at(ids: "Index", places: Array) -> Any:
    """Return an array of the ids at these places, with a missing value for each -1."""
    # Plain integers would become floats to make room for NaN, and lose digits.
    values = import_pandas().array(ids.to_numpy()) if ids.dtype.kind in "biu" else ids.array
    return values.take(places, allow_fill=True)


# A table of edges.


def number_edges(
    edges: "DataFrame", source: Hashable, target: Hashable, nodes: Any
) -> tuple["Index", Array]:
    """Return the ids, and the edges as their places, of shape [2, E].

    Only one pass hashes all rows. Everything else works on each column's distinct ids.
    """
    pd = import_pandas()
    if not isinstance(edges, pd.DataFrame):
        raise TypeError(
            f"'edges' is a {type_name(edges)}. Pass a pandas DataFrame with a row for each edge."
        )
    names = [f"edges[{column!r}]" for column in (source, target)]
    columns = _column(edges, source, "source"), _column(edges, target, "target")
    ends = np.empty((2, len(edges)), np.int32)
    seen = []
    for row, column, name in zip(ends, columns, names, strict=True):
        row[:], distinct = pd.factorize(column)
        if row.min(initial=0) < 0:
            raise _missing_ids(name, row < 0)
        seen.append(as_index(distinct, name))

    if nodes is None:
        ids, places = _sorted_union(*seen)
    else:
        ids = distinct_ids(nodes, "nodes")
        way_out = "Add them to 'nodes', or drop their edges."
        places = [find(ids, *pair, way_out, "'nodes'") for pair in zip(seen, names, strict=True)]
    for row, place in zip(ends, places, strict=True):
        row[:] = place.astype(np.int32)[row]
    return ids, ends


def _sorted_union(sources: "Index", targets: "Index") -> tuple["Index", list[Array]]:
    if sources.dtype != targets.dtype:
        sources = sources.astype(object)
        targets = targets.astype(object)
    both = sources.append(targets)
    try:
        places, distinct = both.factorize(sort=True)
    except TypeError:
        # Ids that cannot be compared stay in the order in which they came.
        places, distinct = both.factorize()
    ids = as_index(distinct, "edges").rename(None)
    # A slip that splits every node in two leaves the columns with no id in common.
    is_suspect = len(ids) == len(both) or ids.inferred_type.startswith("mixed")
    if is_suspect and ids.dtype.kind not in "iuf":
        loose = _loosely(ids)
        if (is_twin := loose.duplicated()).any():
            raise ValueError(
                f"'edges' has ids that look alike, {is_twin.sum():,} times over, such as "
                f"{some_of(ids[loose == loose[is_twin.argmax()]])}. {_MAKE_ALIKE} If they really "
                "are different nodes, list all ids in 'nodes'."
            )
    return ids, np.split(places, [len(sources)])


def _column(edges: "DataFrame", column: Hashable, argument: str) -> Any:
    if not isinstance(column, Hashable) or isinstance(column, Tensor):
        raise TypeError(f"'{argument}' is a {type_name(column)}. Pass the name of a column.")
    if (count := list(edges.columns).count(column)) != 1:
        raise ValueError(
            f"'{argument}' is {column!r}, but 'edges' has {count or 'no'} columns of that name. "
            f"Pass one of {edges.columns.tolist()!r:.200}."
        )
    return edges[column]


def edge_weights(edges: "DataFrame", weight: Hashable) -> Array:
    column = _column(edges, weight, "weight")
    name = f"edges[{weight!r}]"
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    try:
        values = column.astype("float64" if dtype.kind == "O" else column.dtype)
        values = values.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        values = None
    if values is None or dtype.kind in "mMc":
        raise TypeError(
            f"'{name}' holds {column.dtype} values such as {some_of(column.array)}. Convert the "
            "weights to numbers, as 'pandas.to_numeric' or 'dt.total_seconds()' does."
        )
    if (is_missing := np.isnan(values)).any():
        raise ValueError(
            f"'{name}' lacks a weight in {is_missing.sum():,} of its rows, first in row "
            f"{is_missing.argmax()} (counting from 0). Use 'fillna' or 'dropna'."
        )
    check_weights(values, name)
    # Single precision allows more difference between the two directions of an edge.
    return values.astype(np.float32) if dtype == np.float32 else values


# Ids as plain arrays, in users' files. Every later release must read this format.
#
# "ids" holds numbers and times as they are, and anything else as a JSON list in UTF-8. "ids_info"
# is a JSON object with the dtype, the name of the index, and which of the two forms it is.


def to_plain(ids: "Index") -> dict[str, Array] | None:
    """Return arrays without objects from which these very ids come back, if there are any."""
    is_json = not isinstance(ids.dtype, np.dtype) or ids.dtype == object
    with suppress(TypeError, ValueError):
        plain = {
            "ids": _to_json(ids.tolist()) if is_json else np.ascontiguousarray(ids.to_numpy()),
            "ids_info": _to_json({"dtype": str(ids.dtype), "name": ids.name, "json": is_json}),
        }
        if not is_json or ids.inferred_type == "string" or from_plain(plain).equals(ids):
            return plain
    return None


def from_plain(plain: Mapping[str, Array]) -> "Index":
    """Undo `to_plain`. The arrays may also be given as their bytes."""
    pd = import_pandas()
    info = json.loads(plain["ids_info"].tobytes())
    name = _from_json(info["name"])
    if not info["json"]:
        return pd.Index(plain["ids"].view(info["dtype"]), name=name)
    values = np.fromiter(map(_from_json, json.loads(plain["ids"].tobytes())), object)
    # The dtypes of strings differ between releases of pandas, so it chooses its own.
    is_text = pd.api.types.infer_dtype(values) == "string" and "period" not in info["dtype"]
    return pd.Index(values, None if is_text else info["dtype"], name=name, tupleize_cols=False)


def _to_json(value: Any) -> Array:
    def tagged(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if (kind := type(item).__name__) not in _TEXT_READERS:
            raise TypeError(kind)
        return {kind: item.hex() if isinstance(item, bytes) else str(item)}

    return np.frombuffer(bytearray(json.dumps(value, default=tagged), "ascii"), np.uint8)


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_from_json, value))
    if isinstance(value, dict):
        ((kind, text),) = value.items()
        return _TEXT_READERS[kind](text)
    return value
