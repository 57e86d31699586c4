"""Solve the linearised equilibrium condition by conjugate gradients.

`M` is minus the summed Jacobian of the flows, and `T = S²` the slopes of the link costs. The matrix
`I + M T` is not symmetric, but `I + S M S` is. The fleets apply `M` with their stored factors.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.host import host_call, shaped
from ..load.loading import fleets
from .market import Handles, Market, PerLink


def solve_linearised(
    platform: str,
    market: Market,
    flow: PerLink,
    handles: Handles,
    right: Float[Array, "rows links"],
    tol: Float[Array, ""],
    transposed: bool = False,
) -> tuple[Float[Array, "rows links"], Bool[Array, ""], Handles]:
    """Solve `(I + M T) y = right`, or its transpose, at the fleets' last loading.

    Also returns whether the relative tolerance was met, and the handles to use next.
    """
    weights = jnp.stack([group.weight for group in market.groups])
    shapes = shaped(right.dtype, *right.shape), shaped(bool), shaped(jnp.int32, len(handles))
    args = handles, weights, market.slope(flow), right, tol
    return host_call(platform, partial(_solve, transposed), shapes, *args, has_effect=True)


def _solve(
    transposed: bool,
    out: tuple[np.ndarray, ...],
    handles: np.ndarray,
    weights: np.ndarray,
    slope: np.ndarray,
    right: np.ndarray,
    tol: np.ndarray,
) -> None:
    from scipy.sparse.linalg import LinearOperator, cg

    classes = [
        (float(w), fleets[handle]) for w, handle in zip(weights, handles.tolist(), strict=True)
    ]
    root, shape = np.sqrt(slope, dtype=np.float64), (len(slope), len(slope))

    def respond(saving: np.ndarray) -> np.ndarray:
        return np.sum([weight * fleet.respond(saving) for weight, fleet in classes], axis=0)

    # Conservation holds a link's response to a fraction of its conductance.
    stiffness = 0.1 * slope * sum(weight * fleet.conductance() for weight, fleet in classes)
    system = LinearOperator(shape, lambda w: w + root * respond(root * w), dtype=float)
    jacobi = LinearOperator(shape, lambda w: w / (1 + stiffness), dtype=float)
    solutions, reached, next_handles = out
    reached[...], next_handles[:] = True, handles
    for row, given in enumerate(right.astype(np.float64)):
        if not (given.any() and np.isfinite(given).all()):
            solutions[row] = 0 if not given.any() else np.nan
            continue
        scaled = root * (respond(given) if transposed else given)
        w, shortfall = cg(system, scaled, rtol=float(tol), M=jacobi, maxiter=20_000)
        reached &= shortfall == 0
        if transposed:
            solutions[row] = given - root * w
        else:
            # Two equal expressions. Each is taken where it magnifies the error of w less.
            stiff = stiffness > 0.1
            solutions[row] = np.where(
                stiff, w / np.where(stiff, root, 1), given - respond(root * w)
            )
