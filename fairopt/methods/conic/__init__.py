"""The route that takes any convex formula: a cvxpy solver, one draw at a time."""
