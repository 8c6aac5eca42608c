"""The short view that a notebook shows of a graph or a result. All text in it is escaped."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

_SHOWN_ROWS = 5
_SHOWN_COLUMNS = 6
_LONGEST_TEXT = 120
# Without these classes, a notebook would typeset a name between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def html_view(title: str, facts: Mapping[str, Any], **arrays: Any) -> str:
    """Return a table of facts, and one with the first rows of some tensors or pandas objects."""
    tables = [_table(_row([name], [value]) for name, value in facts.items())]
    if arrays:
        tables.append(_first_rows(arrays))
    return f'<div class="{_NO_MATHS}"><b>{escape(title)}</b>{"".join(tables)}</div>'


def _first_rows(arrays: Mapping[str, Any]) -> str:
    count = len(next(iter(arrays.values())))
    labels = list(range(min(count, _SHOWN_ROWS)))
    columns = []
    for name, array in arrays.items():
        if hasattr(array, "iloc"):
            array = array.iloc[:_SHOWN_ROWS]
            labels = array.index.tolist()
            parts = array.iloc[:, :_SHOWN_COLUMNS].items() if array.ndim == 2 else []
        else:
            array = array[:_SHOWN_ROWS]
            parts = enumerate(array.flatten(1).T[:_SHOWN_COLUMNS]) if array.ndim > 1 else []
        if array.ndim == 1:
            columns.append((name, array.tolist()))
        columns += [(f"{name} {key}", part.tolist()) for key, part in parts]
    rows = [_row(["", *(name for name, _ in columns)], [])]
    rows += [_row([label], [cells[k] for _, cells in columns]) for k, label in enumerate(labels)]
    if count > len(labels):
        rows.append(_row([f"and {count - len(labels):,} more"], []))
    return _table(rows)


def _table(rows: Iterable[str]) -> str:
    return f"<table>{''.join(rows)}</table>"


def _row(heads: Iterable[Any], cells: Iterable[Any]) -> str:
    parts = [f"<th>{_text(head)}</th>" for head in heads]
    parts += [f"<td>{_text(cell)}</td>" for cell in cells]
    return f"<tr>{''.join(parts)}</tr>"


def _text(value: Any) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return escape(text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…")
