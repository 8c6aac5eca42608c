"""Make the reference show the docstrings as `help()` does, with their shared arguments."""

import inspect

import griffe


class RuntimeDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        has_own_text = obj.docstring and (obj.is_function or obj.is_class)
        if has_own_text and not obj.name.startswith("_") and "kernels" not in obj.path:
            try:
                text = griffe.dynamic_import(obj.path).__doc__
            except ImportError:  # A function inside another.
                return
            if text:
                obj.docstring.value = inspect.cleandoc(text)
