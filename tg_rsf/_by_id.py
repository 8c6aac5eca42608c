"""The one rule for ids, by which every public call reads its arguments and gives its result.

Jobs know nodes only by position. `by_id` wraps a function so that, on a graph with ids, arguments
that name nodes take ids, pandas objects are matched by their index, and results come back by id.
An argument's role follows from its name. A call with nothing to translate goes straight through,
in a way that `torch.compile` can trace.
"""

import inspect
import os
import re
from collections.abc import Callable, Hashable, Mapping, Set
from dataclasses import replace
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ._checks.edges import (
    as_edges,
    check_ids,
    check_num_nodes,
    is_networkx,
    is_sparse_matrix,
    networkx_matrix,
    refuse_two_tuples,
    refuse_unordered_nodes,
)
from ._checks.options import check_path, is_path
from ._checks.tensors import as_tensor, to_array
from ._estimates import Estimate
from ._forests import Forests
from ._graph import Graph, has_ids, saved_ids
from ._ids import (
    as_index,
    distinct_ids,
    find,
    ids_at,
    import_pandas,
    is_table,
    refuse_shuffled,
    some_of,
)
from ._label_accuracy import Classification
from ._runtime.arrays import Array
from ._runtime.lazy import lazy
from ._torch.convert import not_scriptable

F = TypeVar("F", bound=Callable[..., Any])

# These have a row for each node. The first that a call has decides whether it gives pandas.
_DATA = ("y_soft", "y", "x", "forests", "restart", "q", "y_true", "pos")
_LABELS = ("y", "y_true")
# These name nodes: as a set, as a list whose order counts, and in pairs.
_SETS = ("mask", "val_mask", "known", "candidates")
_LISTS = ("sources", "nodes")
_PAIRS = ("pairs", "exclude")

_NEW_IDS = (
    "If they are nodes without edges, build the graph with nodes=table.index. If the ids are in a "
    "column, pass 'table.set_index(column)'."
)
_PLAIN = (Tensor, float, int, type(None))


def by_id(function: F) -> F:
    """Make a function or method that takes `edge_index` follow the rule for ids."""
    parameters = inspect.signature(function).parameters
    positional = [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    has_data = bool({"x", "y", "y_soft"} & set(parameters))
    # Where there are no sources, the candidates are values of q or alpha.
    others = () if "sources" in parameters else ("candidates",)
    is_open = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    roles = [n for n in _DATA + _SETS + _LISTS + _PAIRS if n in parameters or is_open]
    roles = [name for name in roles if name not in others]

    @torch.compiler.disable
    def translated(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        call = Translation(dict(zip(positional, args, strict=False)) | kwargs, roles)
        new = call.arguments
        args = (*(new[name] for name in positional[: len(args)]), *args[len(positional) :])
        try:
            result = function(*args, **{name: new[name] for name in kwargs})
        except ValueError as error:
            error.args = (call.explain(str(error)),)
            raise
        give = _RESULTS.get(function.__name__, Translation.by_node)
        return give(call, result) if call.has_ids else result

    # torch.compile would follow the attributes of a disabled function, and skip this wrapper.
    @wraps(function, updated=())
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given = {**dict(zip(positional, args)), **kwargs}  # noqa: B905
        takes_ids = not has_data
        for name in roles:
            value = given.get(name)
            if not isinstance(value, _PLAIN) and is_labelled(value, name):
                return translated(args, kwargs)
            if value is not None and name not in _DATA and not _is_mask(value):
                takes_ids = True
        graph = given.get("edge_index")
        if takes_ids and not isinstance(graph, Tensor) and (is_path(graph) or has_ids(graph)):
            return translated(args, kwargs)
        return function(*args, **kwargs)

    # torch.compile limits the versions of each code object, so no two functions may share one.
    plain = cast(FunctionType, wrapper)
    plain.__code__ = plain.__code__.replace(co_name=function.__name__)
    return cast(F, not_scriptable(wrapper))


def refuse_ids(edge_index: Any, value: Any, name: str, names_nodes: bool = False) -> None:
    """Keep ids out of PyG's `Data`, in which all attributes follow the positions of the nodes."""
    if not (names_nodes or is_table(value)):
        return
    if not has_ids(edge_index):
        if is_table(value) and (_is_mask(value) or not names_nodes):
            refuse_shuffled(value.index, name)
    elif is_table(value) or not _is_mask(value):
        raise TypeError(
            f"'{name}' could hold ids, but beside a Data the nodes are positions in 'graph.ids'. "
            "Pass rows in that order, as in 'torch.tensor(table.loc[graph.ids].to_numpy())', and "
            "nodes as a mask, as in 'torch.tensor(graph.ids.isin(ids))'."
        )


def is_labelled(value: Any, name: str) -> bool:
    """Whether the value brings ids of its own, or names of classes."""
    if isinstance(value, Forests):
        value = value.root
    if name in _LABELS:
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "OU"
        if isinstance(value, (list, tuple)):
            return any(isinstance(item, str) for item in value)
    if isinstance(value, (list, tuple)):
        return name in ("q", "sources") and any(map(_has_keys, value))
    return _has_keys(value)


def _has_keys(value: Any) -> bool:
    # SciPy's dictionary of keys is a matrix, and PyG's Data is no Mapping.
    return is_table(value) or (isinstance(value, Mapping) and not scipy.sparse.issparse(value))


def _is_mask(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.dtype == torch.bool
    if isinstance(value, (list, tuple)):
        return len(value) > 0 and all(isinstance(item, (bool, np.bool_)) for item in value)
    dtypes = value.dtypes if is_table(value) and value.ndim == 2 else [getattr(value, "dtype", 0)]
    return all(getattr(dtype, "kind", "") == "b" for dtype in dtypes)


def _refuse_target_among_features(x: Any, y: Any) -> None:
    """With one table of nodes it is easy to leave the target in, which would seem a perfect fit."""
    if not (is_table(x) and x.ndim == 2 and is_table(y)):
        return
    for name, target in (y.to_frame() if y.ndim == 1 else y).items():
        known = target.dropna().astype(object)
        if len(known) and list(x.columns).count(name) == 1:
            column = x[name][~x.index.duplicated()].reindex(known.index)
            if column.astype(object).equals(known):
                raise ValueError(
                    f"'x' holds the target itself, in its column {name!r}, so every label would "
                    f"predict itself. Pass 'x.drop(columns={name!r})'."
                )


class Translation:
    """One call's `arguments` by position, and what it takes to give its result by id."""

    def __init__(self, given: dict[str, Any], roles: list[str]) -> None:
        self._given = given = dict(given)
        self._graph = graph = given.get("edge_index")
        self._own_ids = self._ids_without_graph() if graph is None else None
        if is_path(graph) and os.path.isdir(folder := check_path(graph, "edge_index")):
            self._own_ids = saved_ids(folder)
        self.has_ids = self._own_ids is not None or has_ids(graph)
        # These are the names of the classes, their dtype if it is categorical, and those of the
        # sets of seeds.
        self._names: Any = None
        self._categories: Any = None
        self._sets: Any = None

        present = [name for name in roles if given.get(name) is not None]
        self._data = [name for name in present if name in _DATA and not _is_number(given[name])]
        self.arguments = dict(given)
        _refuse_target_among_features(given.get("x"), given.get("y"))
        if not self.has_ids:
            self._refuse_unclear_rows(present)
        for name in present:
            self.arguments[name] = self._translate(given[name], name)
        if self.has_ids and isinstance(graph, Graph):
            # A method may call another, which must not translate again.
            self.arguments["edge_index"] = graph._without_ids()
        elif self.has_ids and is_networkx(graph):
            self.arguments["edge_index"] = networkx_matrix(graph)

    @lazy
    def ids(self) -> Any:
        """The graph's ids. Where it has none, the keys of a dict are positions."""
        graph = self._graph
        if self._own_ids is not None:
            return self._own_ids
        if self.has_ids:
            return graph.ids if isinstance(graph, Graph) else distinct_ids(graph, "edge_index")
        size = check_num_nodes(self._given.get("num_nodes"))
        if size is None and isinstance(graph, Graph):
            size = graph.num_nodes
        elif size is None and "x" in self._data:
            size = np.shape(self.arguments["x"])[0] if self._is_array("x") else None
        if size is None and graph is None:
            size = len(self._given["pos"])
        elif size is None:
            edges = as_edges(graph, None, None)
            size = check_ids(to_array(edges.edge_index), "edge_index", edges.num_nodes)
        return import_pandas().RangeIndex(size)

    def _ids_without_graph(self) -> Any:
        """A plot needs no graph. The ids are then those of what it draws."""
        drawn: Any = getattr(self._given.get("forests"), "root", None)
        if drawn is None and _has_keys(self._given.get("pos")):
            drawn = _as_table(self._given.get("x"), "x")
        return distinct_ids(drawn.index, "x") if is_table(drawn) else None

    def _is_array(self, name: str) -> bool:
        return hasattr(self._given[name], "shape") and not _has_keys(self._given[name])

    def _refuse_unclear_rows(self, present: list[str]) -> None:
        tables = {name: self._given[name] for name in present if is_table(self._given[name])}
        indexes = {n: table.index for n, table in tables.items() if n in _DATA or _is_mask(table)}
        for name, index in indexes.items():
            refuse_shuffled(index, name)
            first, order = next(iter(indexes.items()))
            if len(index) == len(order) and not index.equals(order) and index.isin(order).all():
                raise ValueError(
                    f"'{name}' and '{first}' have the same index in two orders, but the graph has "
                    "no ids to match them by. Build it with Graph.from_pandas, or put both in the "
                    "order of its nodes."
                )

    # The way in.

    def _translate(self, value: Any, name: str) -> Any:
        if name == "q" and isinstance(value, (list, tuple)) and is_labelled(value, name):
            return [self._translate(item, name) for item in value]
        if name == "forests":
            return self._forests(value)
        if name in _DATA:
            return value if _is_number(value) else self._rows(value, name)
        if name == "sources" and is_labelled(value, name) and getattr(value, "ndim", 2) == 2:
            return self._seed_sets(value)
        if not self.has_ids or (name == "exclude" and isinstance(value, str)):
            return value
        if name in _PAIRS:
            return self._pairs(value, name)
        if is_sparse_matrix(value):
            self._sets = import_pandas().RangeIndex(value.shape[0])
            return self._rows(value, name)
        if is_table(value):
            value = value.convert_dtypes() if np.any(value.dtypes == np.dtype(object)) else value
        if _is_mask(value) or isinstance(value, Mapping):
            return self._rows(value, name)
        return self._nodes(value, name)

    def _rows(self, value: Any, name: str) -> Any:
        """Put the rows of a pandas object or a dict in the graph's order."""
        if not _has_keys(value):
            if is_networkx(self._graph):
                refuse_unordered_nodes(self._graph)
            is_text = name in _LABELS and is_labelled(value, name) and np.ndim(value) == 1
            return self._labels(import_pandas().Series(value)) if is_text else value
        table = self._in_like_columns(_as_table(value, name))
        if self._data[:1] == [name]:
            self._given[name] = table
        if is_table(value) and not self.has_ids:
            if name in _LABELS and _is_text(table):
                return self._labels(table)
            return _numbers(table, name) if name == "q" else table
        places = find(self.ids, distinct_ids(table.index, name), name, _NEW_IDS)
        rows = np.full(len(self.ids), -1)
        rows[places] = np.arange(len(places))
        if name in _LABELS:
            return _take(self._labels(table), rows, name, np.nan)
        if name == "restart":
            return np.nan_to_num(_take(table, rows, name, 0), posinf=np.inf, neginf=-np.inf)
        if name not in _DATA:
            if not _is_mask(table):
                raise TypeError(f"'{name}' is a dict that holds no booleans. Pass a list of ids.")
            return _take(table.fillna(False).astype(bool), rows, name, False)
        if len(lacking := self.ids[rows < 0]):
            raise ValueError(
                f"'{name}' has no row for {len(lacking):,} of the graph's nodes: "
                f"{some_of(lacking)}. Add them, as with '{name}.reindex(graph.ids, "
                "fill_value=...)', or drop their edges."
            )
        table = table.iloc[rows].reset_index(drop=True)
        return _numbers(table, name) if name == "q" else table

    def _in_like_columns(self, table: Any) -> Any:
        """Give a second frame the first one's order of columns, if both have the same."""
        first: Any = self._given[self._data[0]] if self._data else None
        if is_table(first) and first.ndim == table.ndim == 2 and table.columns.is_unique:
            is_alike = len(first.columns) == len(table.columns)
            if is_alike and set(first.columns) == set(table.columns):
                return table[first.columns]
        return table

    def _labels(self, table: Any) -> Any:
        """Return numbers as they are, and names as a Categorical, which the jobs read as codes."""
        pd = import_pandas()
        if np.any(table.dtypes == np.dtype(object)):
            table = table.convert_dtypes()
        if table.ndim == 2 and table.shape[1] > 1:
            self._names = table.columns
            return table
        column = table if table.ndim == 1 else table.squeeze(axis=1)
        if _is_mask(column):
            self._names = pd.Index([False, True])
        if isinstance(column.dtype, pd.CategoricalDtype):
            self._categories = column.dtype
        elif not _is_text(column):
            return table
        named = pd.Categorical(column)
        predictions: Any = self._given.get("y_soft")
        if is_table(predictions) and predictions.ndim == 2:
            used = named.remove_unused_categories().categories
            find(predictions.columns, used, "y_true", "Name its columns by class.", "'y_soft'")
            named = named.set_categories(predictions.columns)
        self._names = named.categories
        is_numeric = named.categories.dtype.kind in "biuf"
        return named.rename_categories(str) if is_numeric else named

    def _nodes(self, value: Any, name: str) -> Array:
        """Return the positions of some ids, or a mask of them where their order does not count."""
        is_one = not import_pandas().api.types.is_list_like(value) or (
            isinstance(value, tuple) and isinstance(value, Hashable) and value in self.ids
        )
        if getattr(value, "ndim", 1) == 0:
            value, is_one = value.tolist(), True
        wanted = as_index([value] if is_one else value, name)
        if name in _SETS and len(wanted) > 2 and wanted.isin([0, 1]).all():
            raise ValueError(
                f"'{name}' holds only 0 and 1, which could be flags or node ids. Pass ids without "
                f"repeats, or flags as booleans, as '{name} != 0' makes them."
            )
        places = find(self.ids, wanted, name, "Pass ids from 'graph.ids', or a boolean mask.")
        if isinstance(value, Set):
            places.sort()
        # Labels for the masked nodes alone come in the mask's order.
        labels: Any = self.arguments.get("y", self.arguments.get("y_true"))
        if name in _LISTS or (name == "mask" and len(labels) != len(self.ids)):
            return places
        return np.bincount(places, minlength=len(self.ids)) > 0

    def _pairs(self, value: Any, name: str) -> Array:
        if isinstance(value, import_pandas().MultiIndex):
            value = value.to_frame(index=False)
        if is_table(value) and value.ndim == 2:
            usual = [["source", other] for other in ("node", "target")]
            columns = next((pair for pair in usual if set(pair) <= set(value)), value.columns)
            value = [column for _, column in value[columns].items()]
        refuse_two_tuples(value, name)
        is_rows = isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) == 2
        if is_rows and not len(value):
            return np.empty((2, 0), np.int64)
        ends = [as_index(row, name) for row in value] if is_rows and len(value) == 2 else []
        if not ends or len(ends[0]) != len(ends[1]):
            raise ValueError(
                f"'{name}' is not two equally long rows of ids. Pass [sources, nodes], or a frame "
                "of just those two columns, as 'pandas.DataFrame(list_of_pairs)' makes."
            )
        way_out = "Pass ids from 'graph.ids'."
        if self._sets is None:
            first = find(self.ids, ends[0], name, way_out)
        else:
            first = find(self._sets, ends[0], name, "Its first row names sets.", "'sources'")
        return np.stack([first, find(self.ids, ends[1], name, way_out)])

    def _seed_sets(self, value: Any) -> scipy.sparse.coo_array:
        """Read a dict of weights, a list or a dict of such sets, or a frame with one a column."""
        if isinstance(value, (list, tuple)):
            value = dict(enumerate(value))
        elif not is_table(value) and all(map(_is_number, value.values())):
            value = {0: value}
        self._sets = distinct_ids(list(value), "sources")
        nodes, weights = [], []
        for _, seeds in value.items():
            table = _as_table(seeds if _has_keys(seeds) else dict.fromkeys(seeds, 1.0), "sources")
            table = table[table.notna() & (table != 0)]
            nodes.append(find(self.ids, distinct_ids(table.index, "sources"), "sources", _NEW_IDS))
            weights.append(_numbers(table, "sources"))
        rows = np.arange(len(nodes)).repeat([len(some) for some in nodes])
        entries = np.concatenate(weights, dtype=np.float64), (rows, np.concatenate(nodes))
        return scipy.sparse.coo_array(entries, (len(nodes), len(self.ids)))

    def _forests(self, forests: Any) -> Any:
        if not (isinstance(forests, Forests) and is_table(forests.root)):
            return self._rows(forests, "forests")
        if not self.has_ids:
            raise ValueError("'forests' has ids, but 'edge_index' has none. Pass their own graph.")
        found = []
        for table in forests.root, forests.parent:
            table = self._rows(table, "forests")
            places = np.full(table.shape[::-1], -1)
            for row, (_, column) in zip(places, table.items(), strict=True):
                named = as_index(column.dropna(), "forests")
                row[column.notna().to_numpy()] = find(self.ids, named, "forests", _NEW_IDS)
            found.append(torch.from_numpy(places))
        return Forests(*found)

    def explain(self, message: str) -> str:
        """Rewrite the positions in a job's error as ids."""
        if not self.has_ids:
            return message

        def as_id(match: re.Match[str]) -> str:
            place = int(match[2])
            return match[1] + (some_of(self.ids[place : place + 1]) or match[2])

        matched = "|".join(name for name in self._data if _has_keys(self._given[name]))
        return re.sub(rf"(^'(?:{matched})' holds [^[]* at \[|\bnode )(\d+)", as_id, message)

    # The way out.

    def by_node(self, result: Any) -> Any:
        """Give pandas for a result with a row for each node, unless the data came as an array."""
        model = self._given[self._data[0]] if self._data else None
        if not (model is None or is_table(model)) or self._given.get("out") is not None:
            return result
        if isinstance(result, list):
            return [self.by_node(item) for item in result]
        if isinstance(result, Estimate):
            value, stderr = map(self.by_node, (result.value, result.stderr))
            return replace(result, value=value, stderr=stderr)
        if hasattr(result, "interval"):
            return replace(result, values=self.by_node(result.values))
        if isinstance(result, Classification):
            proba = self.by_node(result.proba)
            classes = self.classes(result.classes)
            return replace(result, classes=classes, proba=proba, names=proba.columns.tolist())
        if isinstance(result, Forests):
            return Forests(*map(self._frame_of_ids, (result.root, result.parent)))
        if not isinstance(result, Tensor) or result.dim() == 0:
            return result
        pd = import_pandas()
        index = self.ids
        if (nodes := self.arguments.get("nodes")) is not None:
            index = index[to_array(as_tensor(nodes, "nodes")).reshape(-1)]
        values = to_array(result)
        if values.ndim == 1:
            name = model.name if model is not None and model.ndim == 1 else None
            return pd.Series(values, index, name=name, copy=False)
        known = getattr(model, "columns", None), self._names
        fitting = (names for names in known if names is not None and len(names) == values.shape[1])
        return pd.DataFrame(values, index, next(fitting, None), copy=False)

    def classes(self, codes: Tensor) -> Any:
        """Give each node's class as `y` names it, and a missing value where it has none."""
        table = self.by_node(codes)
        if not is_table(table) or table.ndim == 2:
            return table
        pd = import_pandas()
        places = table.to_numpy()
        if self._categories is not None:
            values = pd.Categorical.from_codes(places, dtype=self._categories)
        else:
            numbers = pd.RangeIndex(places.max(initial=0) + 1)
            values = ids_at(numbers if self._names is None else self._names, places)
        return pd.Series(values, self.ids, name=table.name)

    def _frame_of_ids(self, places: Tensor) -> Any:
        columns = {k: ids_at(self.ids, row) for k, row in enumerate(to_array(places))}
        return import_pandas().DataFrame(columns, self.ids)

    def ranking(self, result: tuple[Tensor, Tensor]) -> Any:
        (source, node), score = map(to_array, result)
        sources = self.ids if self._sets is None else self._sets
        columns = {"source": sources.take(source), "node": self.ids.take(node), "score": score}
        return import_pandas().DataFrame(columns)

    def sampled_rows(self, rows: Tensor) -> Any:
        nodes = as_tensor(self.arguments["nodes"], "nodes").cpu().reshape(-1)
        nodes = nodes.nonzero().squeeze(1) if nodes.dtype == torch.bool else nodes
        source = nodes.repeat_interleave(rows.crow_indices().diff().cpu())
        return self.ranking((torch.stack([source, rows.col_indices().cpu()]), rows.values()))

    def by_pair(self, result: Estimate) -> Estimate:
        """Index the resistances by their pairs, which are the edges unless some were given."""
        graph = self.arguments["edge_index"]
        ends = self.arguments.get("pairs")
        if ends is None and isinstance(graph, Graph):
            ends = np.stack(graph._topology.edge_list()[:2])
            ends = ends[:, np.lexsort(ends[::-1])]
        elif ends is None:
            ends = to_array(as_edges(graph, None, None).edge_index)
        pd = import_pandas()
        index = pd.MultiIndex([self.ids, self.ids], ends, names=["source", "node"])
        value = pd.Series(to_array(result.value), index, name="score")
        stderr = pd.Series(to_array(result.stderr), index, name="stderr")
        return replace(result, value=value, stderr=stderr)


# All other functions have a row for each node in their result, or nothing that refers to nodes.
_RESULTS: dict[str, Callable[[Translation, Any], Any]] = {
    "pagerank": Translation.ranking,
    "predict": Translation.classes,
    "resistance": Translation.by_pair,
    "sample_rows": Translation.sampled_rows,
}


def _is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def _is_text(table: Any) -> bool:
    """Whether it is one column of names, and not of numbers or of categories."""
    if table.ndim == 2 and table.shape[1] != 1:
        return False
    dtype = table.dtype if table.ndim == 1 else table.dtypes.iloc[0]
    return dtype.kind not in "biuf" and dtype.name != "category"


def _as_table(value: Any, name: str) -> Any:
    """Turn a dict into a Series or, if each value is a row as in NetworkX's layouts, a frame."""
    if not isinstance(value, Mapping):
        return value
    pd = import_pandas()
    index = as_index(list(value), name)
    rows = [item.tolist() if hasattr(item, "tolist") else item for item in value.values()]
    if rows and all(isinstance(row, (list, tuple)) for row in rows):
        return pd.DataFrame(rows, index)
    return pd.Series(rows, index, None if rows else float)


def _numbers(table: Any, name: str) -> Array:
    return to_array(as_tensor(table.reset_index(drop=True), name))


def _take(values: Any, rows: Array, name: str, fill: Any) -> Any:
    """Return these rows of a table or a Categorical, with `fill` in the place of each -1."""
    if not is_table(values):
        return values.take(rows, allow_fill=True)
    array = _numbers(values, name)
    if (rows >= 0).all():
        return array[rows]
    if np.isnan(fill) and array.dtype.kind != "f":
        array = array.astype(np.float32 if np.abs(array).max(initial=0) < 2**24 else np.float64)
    return np.concatenate([array, np.full((1, *array.shape[1:]), fill, array.dtype)])[rows]
