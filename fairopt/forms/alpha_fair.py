"""Recognises the α-fair utilities, however they are written, and nothing else."""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.forms.affine import Affine, UnreadableError
from fairopt.forms.graph import Graph, Node
from fairopt.numerics.batch import Batch


@dataclass
class AlphaFairForm(Batch):
    """A rising function of Σ w·r^(1-α) / (1-α), or of min r/w at α = ∞.

    A draw whose weights are not all finite and nonnegative is not of this form.
    """

    alpha: float
    weights: Array
    takes_zeros: bool  # Whether the utility keeps its meaning when one of its rates is zero.


def read_alpha_fair(graph: Graph, total: Affine) -> AlphaFairForm:
    """Every node must have a part in the pattern, since any other could restrict the domain."""
    if not np.isfinite(total.offset).all():
        raise UnreadableError
    nodes, sign = list(graph.nodes), np.ones((1, 1))
    while nodes and _is_monotone(last := nodes[-1], nodes) and (total.columns == last.start).all():
        sign = sign * np.sign(total.weights.sum(axis=2)) * np.sign(last.parameter or 1)
        total = nodes.pop().arg
    peeled = len(nodes) < len(graph.nodes)
    factors = sign * total.matrix(graph.width)[:, 0]
    if not nodes:
        return AlphaFairForm(0, factors[:, : graph.inputs], not peeled)
    kind, p = nodes[0].kind, nodes[0].parameter
    if factors[:, : graph.inputs].any() or any((n.kind, n.parameter) != (kind, p) for n in nodes):
        raise UnreadableError
    inner = Affine.stacked([node.arg for node in nodes])
    alone, users, scales = inner.single()
    if not alone.all() or inner.offset.any() or users.max() >= graph.inputs:
        raise UnreadableError
    factors = factors[:, graph.inputs : graph.inputs + sum(node.size for node in nodes)]

    if kind == "max" and factors.shape[1] == 1:  # min(s·r) is -max(-s·r).
        shares = np.where((scales < 0) & (factors < 0), -1 / scales, np.nan)
        weights = np.zeros((len(shares), graph.inputs))
        np.maximum.at(weights.T, users, shares.T)
        return AlphaFairForm(np.inf, weights, False)
    if kind == "log":
        shares = np.where((scales > 0) & (scales < np.inf), factors, np.nan)
    elif kind == "power" and p < 1:
        shares = np.where(scales >= 0, factors * p * scales**p, np.nan)
    else:
        raise UnreadableError
    weights = Affine(users[None], shares[:, None], np.zeros((1, 1))).matrix(graph.inputs)[:, 0]
    return AlphaFairForm(1 - p, weights, p > 0 and not peeled)


def _is_monotone(node: Node, nodes: list[Node]) -> bool:
    """Whether it is one number that follows its argument, and is defined for all rates."""
    if node.size > 1 or node.kind not in ("exp", "log", "log1p", "power", "magnitude"):
        return False
    signs = np.ones(node.start)  # Of the features. A maximum is later shown to be negative.
    for other in nodes[:-1]:
        sign = {"exp": 1, "power": 1, "magnitude": 1, "max": -1}.get(other.kind, np.nan)
        signs[other.start : other.start + other.size] = sign
    positive = (node.arg.weights * signs[node.arg.columns] >= 0).all()
    return node.kind == "exp" or bool(positive and (node.arg.offset >= 0).all())
