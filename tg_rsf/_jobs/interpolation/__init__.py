"""Fill in unknown values from known ones."""

from .checks import check_fill_value
from .functions import extend, interpolate, root_degrees

__all__ = ["check_fill_value", "extend", "interpolate", "root_degrees"]
