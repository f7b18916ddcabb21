"""Join design points as a series system, and describe them in the inputs' own terms."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from rarecore.inputs.base import Inputs
from rarecore.util.arrays import Floats, Table, log_sum
from rarecore.vectors.design_points.curvature import DesignPoint
from rarecore.vectors.design_points.directions import unit
from rarecore.vectors.design_points.limit_state import jacobian

# Tuned: the samples in each half-space, which call no score. They give the union to about 0.1%.
_SAMPLES = 2**14


def log_system_probability(points: Sequence[DesignPoint], log_tails: Floats) -> float:
    """Return the log probability of the event, given that of the region beyond each design point.

    Each region stands as the half-space of that probability. If the origin is within a score's
    event, its regions are safe ones, and one half-space stands for what they leave.
    """
    is_outside = np.array([design.side > 0 for design in points])
    normals = [design.normal for design in points if design.side > 0]
    logs = list(log_tails[is_outside])
    for index in sorted({design.index for design in points if design.side < 0}):
        rows = [row for row, design in enumerate(points) if design.index == index]
        log_safe = _log_union(np.array([points[row].direction for row in rows]), log_tails[rows])
        normals.append(points[rows[0]].normal)
        logs.append(math.log(-math.expm1(log_safe)) if log_safe < 0 else -math.inf)
    return _log_union(np.array(normals), np.array(logs))


def _log_union(normals: Floats, log_tails: Floats) -> float:
    """Return the log probability of a union of half-spaces, with these normals and probabilities.

    It is the sum of P(H_i and no likelier H_j). Each term is integrated over a fixed set of Sobol
    points in H_i, so it keeps its relative accuracy in the tails, where SciPy's multivariate normal
    distribution function does not.
    """
    order = np.argsort(-log_tails, kind="stable")[: max(np.isfinite(log_tails).sum(), 1)]
    normals = normals[order]
    log_tails = log_tails[order]
    if len(normals) == 1:
        return float(log_tails[0])
    from scipy.stats import qmc  # Slow to load.

    normals = np.linalg.qr(normals.T).R.T  # The same angles, in the fewest dimensions
    uniforms = qmc.Sobol(normals.shape[1] + 1, rng=0).random(_SAMPLES) + 2.0**-32  # Never 0
    projections = special.ndtri(uniforms[:, 1:]) @ normals.T
    betas = -special.ndtri_exp(log_tails)
    shares = np.ones(len(normals))
    for row in range(1, len(normals)):
        depths = -special.ndtri_exp(log_tails[row] + np.log(uniforms[:, 0]))
        shifts = np.outer(depths - projections[:, row], normals[:row] @ normals[row])
        shares[row] = (projections[:, :row] + shifts < betas[:row]).all(axis=1).mean()
    return min(log_sum(log_tails[shares > 0] + np.log(shares[shares > 0])), 0.0)


def design_table(inputs: Inputs, points: Sequence[DesignPoint]) -> Table:
    """Return the table "design_points", with the likeliest point first."""
    points = sorted(points, key=lambda design: design.beta)
    return {
        "beta": np.array([design.beta for design in points]),
        "design_input": inputs.from_latent(np.array([design.point for design in points])),
        "importance_factor": np.array([_importance_factors(inputs, design) for design in points]),
    }


def _importance_factors(inputs: Inputs, design: DesignPoint) -> Floats:
    """Return the squares of Der Kiureghian's importance vector gamma, which add up to 1.

    Gamma is the score's derivative by each input times that input's standard deviation, with the
    inputs linearised at the design point. For independent inputs it is the unit normal alpha. For
    dependent ones it does not depend on their order, as alpha does.
    """
    rows = np.array([unit(row) for row in jacobian(inputs, design.point)])
    return unit(np.linalg.lstsq(rows.T, design.normal)[0]) ** 2
