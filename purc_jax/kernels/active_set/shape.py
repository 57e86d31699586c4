"""A perturbation's shape as a table, so that the kernels hold no formula of their own.

The table is a piecewise polynomial for `h'(x) − h'(0)` on [0, 1], the only flows that one trip
can put on a link. A row holds a piece's coefficients, then the integral up to its start.
"""

import numpy as np

from ..compile import inline, kernel

# The fit's error goes as PIECES ** -(DEGREE + 1), and is at rounding for log1p. A table is 3.5 kB.
PIECES = 64
DEGREE = 5

# Chebyshev points stay clear of a piece's ends, and so of a kink at flow 1.
_WITHIN_PIECE = (1 - np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))) / 2
# The last sample only tests the fit, against a kink just below 1.
SAMPLE_FLOWS = np.append((np.arange(PIECES)[:, None] + _WITHIN_PIECE) / PIECES, 1.0)


def tabulate(samples: np.ndarray) -> np.ndarray:
    """Tables from the values at `SAMPLE_FLOWS`, one for each row of `samples`."""
    values = np.asarray(samples[:, :-1], np.float64).reshape(-1, PIECES, DEGREE + 1)
    first = values[..., :1]
    inverse = np.linalg.inv(np.vander(_WITHIN_PIECE, increasing=True))
    # Fitting the rise within a piece, not the value, keeps the rounding at the rise's size.
    coefficients = np.einsum("ck,rpk->rpc", inverse, values - first)
    coefficients[..., :1] += first
    area = (coefficients / np.arange(1, DEGREE + 2)).sum(-1, keepdims=True) / PIECES
    return np.concatenate([coefficients, np.cumsum(area, axis=1) - area], axis=-1)


def fits(table: np.ndarray, samples: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether each table's pieces meet. A kink or a singularity in the shape tears them apart."""
    ends = np.pad(table[..., : DEGREE + 1].sum(-1), ((0, 0), (1, 0)))
    starts = np.concatenate([table[..., 0], samples[:, -1:]], axis=1)
    return (np.abs(starts - ends).max(-1) <= tolerance * ends[:, -1]) & (ends[:, -1] > 0)


@inline
def _locate(flow: float) -> tuple[np.uint32, float]:
    position = min(flow, 1.0) * PIECES if flow > 0.0 else 0.0
    piece = np.uint32(min(position, PIECES - 1))
    return piece, position - piece


@inline
def marginal(table: np.ndarray, flow: float) -> tuple[float, float]:
    """The shape's value and slope."""
    piece, within = _locate(flow)
    value, slope = table[piece, DEGREE], 0.0
    for power in range(DEGREE - 1, -1, -1):
        slope = slope * within + value
        value = value * within + table[piece, power]
    return value, slope * PIECES


@inline
def integral(table: np.ndarray, flow: float) -> float:
    piece, within = _locate(flow)
    area = 0.0
    for power in range(DEGREE, -1, -1):
        area = (area + table[piece, power] * (1.0 / (power + 1))) * within
    return table[piece, DEGREE + 1] + area / PIECES


@kernel
def evaluate(tables: np.ndarray, start: np.ndarray, flow: np.ndarray, out: np.ndarray) -> None:
    """Fill the two rows of `out` with values and slopes, from each traveler's or a shared table."""
    for traveler in range(len(start) - 1):
        table = tables[min(traveler, len(tables) - 1)]
        for entry in range(start[traveler], start[traveler + 1]):
            out[0, entry], out[1, entry] = marginal(table, flow[entry])
