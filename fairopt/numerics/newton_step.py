"""The direction of one step of `interior_point`, whose docstring has the symbols."""

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import dot
from fairopt.numerics.cones import ConeProduct
from fairopt.numerics.kkt import KKTSystem, solve_kkt
from fairopt.numerics.primal_dual import ConePoint, Direction, PrimalDualPoint, Residuals
from fairopt.numerics.standard_form import Evaluation, StandardForm


def newton_direction(
    form: StandardForm,
    point: PrimalDualPoint,
    evaluation: Evaluation,
    residuals: Residuals,
    barrier: Array,
) -> Direction:
    """Solve the linearised KKT conditions for (Δx, Δs, Δz).

    Linearised complementarity is  Δz = μ/s - z - (z/s) Δs.  For the bounds Δs = ±Δx, which gives
    their Δz. For the rows it is solved for  Δs_g = (s_g/y) (μ/s_g - Δy) - s_g.  Putting these into
    stationarity and feasibility, with H = -∇²(f + y·g), leaves the symmetric system

        [ H + diag(z_l/s_l + z_u/s_u)   -Jᵀ          ] [Δx]   [ ∇f + Jᵀy + μ/s_l - μ/s_u ]
        [ -J                            -diag(s_g/y) ] [Δy] = [ g - (s_g/y) μ/s_g        ]

    An equality row has s_g/y = 0, so that its equation is g + J Δx = 0. Rows that follow their
    multipliers add ∂g/∂y to diag(s_g/y).
    """
    rows, lower, upper = form.layout.rows, form.layout.lower_bounds, form.layout.upper_bounds
    central_dual = point.is_inequality * barrier[:, None] / point.slack  # μ/s
    dual_over_slack = point.is_inequality * point.dual / point.slack  # z/s
    slack_over_dual = np.where(point.is_inequality[:, rows], 1 / dual_over_slack[:, rows], 0)

    hessian = form.negative_lagrangian_hessian(evaluation, point.dual[:, rows])
    right_x = residuals.lagrangian_gradient + central_dual[:, lower] - central_dual[:, upper]
    cone_terms = [
        _ConeTerms(cones, variables, in_cones, barrier)
        for (cones, variables), in_cones in zip(form.cones(), point.in_cones, strict=True)
    ]
    for terms in cone_terms:
        hessian, right_x = terms.added_to(hessian, right_x)

    dx, dy = solve_kkt(
        hessian,
        barrier_diagonal=dual_over_slack[:, lower] + dual_over_slack[:, upper],
        system=KKTSystem(
            evaluation.jacobian,
            slack_over_dual,
            right_x=right_x,
            right_y=evaluation.constraint_values - slack_over_dual * central_dual[:, rows],
            is_free=point.is_inequality[:, lower],
            coupling=form.multiplier_slopes(point.x),
        ),
    )

    ds = slack_over_dual * (central_dual[:, rows] - dy) - point.slack[:, rows]
    ds = np.concatenate([ds, dx, -dx], axis=1) * point.is_inequality
    dz = central_dual - point.dual - dual_over_slack * ds
    dz[:, rows] = dy
    return Direction(dx, ds, dz, [terms.direction(dx) for terms in cone_terms])


class _ConeTerms:
    """Some cones' part of that system, once Δs = G Δx and Δz = μ s⁻¹ - z - W⁻² Δs are put in."""

    def __init__(
        self, cones: ConeProduct, variables: slice, point: ConePoint, barrier: Array
    ) -> None:
        self._cones = cones
        self._variables = variables
        self._scaling = cones.scaling(point.slack, point.dual)
        self._to_central = barrier[:, None, None] * cones.inverse(point.slack) - point.dual

    def added_to(self, hessian: Array, right_x: Array) -> tuple[Array, Array]:
        variables = self._variables
        hessian = np.broadcast_to(hessian, (len(right_x), *hessian.shape[1:])).copy()
        hessian[:, variables, variables] += self._cones.hessian(self._scaling)
        right_x = right_x.copy()
        right_x[:, variables] += self._cones.pulled_back(self._to_central)
        return hessian, right_x

    def direction(self, dx: Array) -> ConePoint:
        ds = self._cones.changes(dx[:, self._variables])
        return ConePoint(ds, self._to_central - dot(self._scaling, ds[:, :, None]))
