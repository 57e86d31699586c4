"""Estimated parameters, their uncertainty, and a table of both."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import InputError


@dataclasses.dataclass(frozen=True)
class Fit:
    """What `estimate` and `regress` return. Printing it gives the table.

    Attributes:
        names: The features.
        params: Their coefficients in the link cost.
        covariance: The sandwich estimate.
        converged: Whether the minimum was reached.
        steps: Newton steps taken.
        loss: The mean loss at the estimate.
        observations: Trips, or for `regress` the links used, summed over pairs.
        clusters: The number of independent groups, or None if each observation is one.
    """

    names: tuple[str, ...]
    params: Float[np.ndarray, " features"]
    covariance: Float[np.ndarray, "features features"]
    converged: bool
    steps: int
    loss: float
    observations: int
    clusters: int | None

    @property
    def standard_errors(self) -> Float[np.ndarray, " features"]:
        return np.sqrt(np.diag(self.covariance))

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON. Intervals are 95% ones, and p-values two-sided."""
        rows = []
        for name, value, error in zip(
            self.names, self.params.tolist(), self.standard_errors.tolist(), strict=True
        ):
            z = value / error if error else math.copysign(math.inf, value)
            rows.append(
                {
                    "name": name,
                    "estimate": value,
                    "standard_error": error,
                    "z": z,
                    "p_value": math.erfc(abs(z) / math.sqrt(2)),
                    "interval": [value - 1.959964 * error, value + 1.959964 * error],
                }
            )
        scalars = "converged", "steps", "loss", "observations", "clusters"
        return {
            "parameters": rows,
            "covariance": self.covariance.tolist(),
            **{name: getattr(self, name) for name in scalars},
        }

    def summary(self) -> str:
        """The table of estimates."""
        width = max(len(name) for name in ("feature", *self.names))
        titles = f"{'estimate':>11} {'std. error':>11} {'z':>8} {'p':>7}   95% interval"
        lines = [f"{'feature':<{width}} {titles}"]
        for row in self.to_dict()["parameters"]:
            p = "<0.001" if row["p_value"] < 0.001 else f"{row['p_value']:.3f}"
            low, high = row["interval"]
            lines.append(
                f"{row['name']:<{width}} {row['estimate']:>11.5g} {row['standard_error']:>11.3g} "
                f"{row['z']:>8.4g} {p:>7}   {low:.4g} to {high:.4g}"
            )
        errors = "sandwich errors" + (f" over {self.clusters:,} clusters" if self.clusters else "")
        ending = "converged" if self.converged else "DID NOT CONVERGE"
        lines.append(
            f"{self.observations:,} observations; {errors}; loss {self.loss:.6g}; "
            f"{ending} in {self.steps} steps"
        )
        return "\n".join(lines)

    __str__ = summary


def sandwich(
    hessian: np.ndarray,
    scores: Float[np.ndarray, "observations features"],
    cluster: np.ndarray | None,
) -> tuple[np.ndarray, int | None]:
    """`H⁻¹ (Σ s sᵀ) H⁻¹ · G/(G − 1)` over `G` independent groups; and `G` if they are clusters."""
    if cluster is not None:
        _, group = np.unique(cluster, return_inverse=True)
        scores = np.stack([np.bincount(group, column) for column in scores.T], axis=1)
    groups = len(scores)
    if groups < 2:
        raise InputError("standard errors need two or more independent trips or people")
    influence = np.linalg.solve(hessian, scores.T)
    return influence @ influence.T * groups / (groups - 1), None if cluster is None else groups
