"""The value of a cvxpy expression for a whole stack."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from fairopt.arguments import Array
from fairopt.forms import internals
from fairopt.forms.internals import Add, Divide, Elementwise, Matmul, Negate, Sum
from fairopt.numerics.batch import dot, join

Data = Mapping[cp.Expression, Array]
"""The values of some leaves, (draws, *shape). A first axis of length 1 is shared by all draws."""

_REDUCTIONS: dict[type, Any] = {
    Sum: np.sum,
    cp.min: np.min,
    cp.max: np.max,
    cp.norm1: lambda values, axis: np.abs(values).sum(axis),
}


def evaluate(node: cp.Expression, data: Data) -> Array:
    """Shape (draws, *node.shape). Common atoms take the stack at once, and the rest in turn."""
    if not node.args:
        return data[node] if node in data else internals.dense(node.value)[None]
    values = [evaluate(arg, data) for arg in node.args]
    draws, rows = max(map(len, values)), [value.reshape(len(value), -1) for value in values]
    elementwise = isinstance(node, Elementwise | Add | Negate | Divide | cp.multiply)
    if draws > 1 and elementwise:
        spare = [(1,) * (node.ndim + 1 - value.ndim) for value in values]
        aligned = (v.reshape(len(v), *s, *v.shape[1:]) for v, s in zip(values, spare, strict=True))
        result = internals.apply(node, list(np.broadcast_arrays(*aligned)))
    elif draws > 1 and isinstance(node, internals.REARRANGING):
        result = join(rows)[:, sources(node)]
    elif draws > 1 and node.size == 1 and type(node) in _REDUCTIONS:
        result = _REDUCTIONS[type(node)](rows[0], axis=1)
    elif node.size == 1 and isinstance(node, Matmul):
        result = dot(*rows)
    elif draws > 1 and node.size == 1 and isinstance(node, internals.Pnorm):
        result = np.linalg.norm(rows[0], internals.exponent(node), axis=1)
    else:
        each = ([value[i % len(value)] for value in values] for i in range(draws))
        result = np.array([internals.apply(node, arguments) for arguments in each])
    return result.reshape(draws, *node.shape)


def sources(atom: cp.Expression) -> Array:
    """For each entry of a rearranging atom, its place among the entries of all its arguments."""
    ends = np.cumsum([arg.size for arg in atom.args])
    places = [
        np.arange(end - arg.size, end).reshape(arg.shape)
        for arg, end in zip(atom.args, ends, strict=True)
    ]
    return internals.apply(atom, places).astype(int).ravel()
