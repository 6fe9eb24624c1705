"""How to read a cvxpy declaration: α-fair, smooth with linear constraints, or any convex one."""
