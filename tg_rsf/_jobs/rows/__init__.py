"""Sample sparse, unbiased rows of the smoothing matrix."""

from .functions import check_num_samples, draw_rows, row_sampler, sample_rows
from .sampler import RowSampler

__all__ = ["RowSampler", "check_num_samples", "draw_rows", "row_sampler", "sample_rows"]
