"""All that serves a GPU: the estimator in torch ops, on forests that the CPU samples."""
