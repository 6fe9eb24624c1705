"""The cvxpy path: stating a problem, scaling it, solving, checking and refining the answer."""
