"""From a request to a result: the choice of a route, and the estimator and solver on it."""
