"""Describe an argument once, and show that text in the docstring of all that take it."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_ARGS = re.compile(r"^Args:\n((?: {4}.*\n)+)", re.MULTILINE)
_ENTRY = re.compile(r"^ {4}\**(\w+): .*\n(?: {8}.*\n)*", re.MULTILINE)
_LATER_SECTION = re.compile(r"^(Attributes|Returns|Raises|Warns|Examples):$", re.MULTILINE)


def described_arguments(item: Any) -> dict[str, str]:
    """Each entry of the docstring's `Args`, by name."""
    section = _ARGS.search(inspect.cleandoc(item.__doc__ or "") + "\n")
    return {entry[1]: entry[0] for entry in _ENTRY.finditer(section[1] if section else "")}


def _complete(item: Any, sources: tuple[Any, ...]) -> None:
    if not item.__doc__:  # Python ran with -OO.
        return
    known: dict[str, str] = {}
    for source in reversed((item, *sources)):
        known |= described_arguments(source)
    entries = ""
    for name, parameter in inspect.signature(item).parameters.items():
        entry = known.get(name, "")
        if entry and parameter.default not in (None, parameter.empty) and "efault" not in entry:
            entry += f"        The default is `{parameter.default!r}`.\n"
        entries += entry
    text = inspect.cleandoc(item.__doc__) + "\n"
    if section := _ARGS.search(text):
        item.__doc__ = text[: section.start(1)] + entries + text[section.end(1) :]
    elif entries:
        later = _LATER_SECTION.search(text)
        head, tail = (text[: later.start()], text[later.start() :]) if later else (text + "\n", "")
        item.__doc__ = f"{head}Args:\n{entries}\n{tail}"


def shares_arguments(*sources: Any) -> Callable[[T], T]:
    """Fill in the arguments that a docstring lacks, from the first of `sources` that has each.

    A class's public methods also take them from its `forward`.
    """

    def decorate(item: T) -> T:
        _complete(item, sources)
        if inspect.isclass(item):
            methods = {name: m for name, m in vars(item).items() if inspect.isfunction(m)}
            forward = [methods["forward"]] if "forward" in methods else []
            for name, method in methods.items():
                if not name.startswith("_"):
                    _complete(method, (*forward, *sources))
        return item

    return decorate
