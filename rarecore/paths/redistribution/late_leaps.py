"""Keep particles at the heights from which paths leap to the event within one stage.

The committor q is too steep a potential where much of the event depends on one stage. It leaves
almost no particles where such leaps begin, so the few that are made carry huge weights. Most runs
see none of them, and come out low with a narrow error bar. The potential of least variance is the
root mean square of the committor one selection later (Chraibi, Dutfoy, Galtier and Garnier, arXiv
1811.10450), which at the last selection is only sqrt(q).

A pilot cannot estimate that root where it matters, since it sees no leap from there either. So the
potential is a power of q, *tempered* as far as the pilot shows that to add little variance.
benchmarks/late_leaps.py checks the constants.
"""

import math

import numpy as np

from rarecore.util.arrays import Floats, log_sum

# As a further defence, this fraction of the particles is selected by the potential's square root.
_DEFENSIVE_FRACTION = 0.15
# The lowest log committor, relative to the best particle's. It keeps every potential positive.
_MIN_RELATIVE_LOG_COMMITTOR = -300

# The powers of the committor that are tried. The best is under 1/2 at times, since a pilot's
# committor falls faster than the true one.
_POWERS = np.linspace(0.25, 1, 16)
# A stage's *spread* is the logarithm of the committor's mean square at its end over its squared
# mean. Up to this value paths move gradually, and tempering would only waste particles.
_MIN_SPREAD = 1.25
# A hitting event has many stages with leaps, each with a small part of it. There the spread, times
# the fraction of the event that is still ahead, must exceed this. Without that, the Brownian
# bridge reports a tenth more variance.
_MIN_HITTING_SPREAD = 2.0
# For each unit of spread beyond `_MIN_SPREAD`, tempering may add this fraction to the stage's
# variance as the pilot sees it. At 0, the true variance on a chain of counts is 20 times as large.
_VARIANCE_ALLOWANCE = 0.5


def defensive_mixture(log_committors: Floats, log_weights: Floats) -> Floats:
    """Return log(q + c * sqrt(q)), with the c that gives sqrt(q) its fraction of the copies."""
    relative = np.maximum(log_committors - log_committors.max(), _MIN_RELATIVE_LOG_COMMITTOR)
    roots = np.exp(relative / 2)
    masses = np.exp(log_weights - log_weights.max()) * roots
    c = _DEFENSIVE_FRACTION / (1 - _DEFENSIVE_FRACTION) * (masses @ roots) / masses.sum()
    return np.log(roots * (roots + c))


def tempering_power(
    log_committors: Floats,
    log_means: Floats,
    log_squares: Floats,
    log_masses: Floats,
    log_probability: float,
    is_terminal: bool,
) -> float:
    """Return the power of the committor by which to select before a stage: 1 or less.

    With a potential G, the stage adds a variance in proportion to

        sum(mass * G) * sum(mass * mean square / G)

    over the pilot's strata. The power is the lowest that keeps this near its minimum.

    Args:
        log_committors: For each stratum, the log committor that is to be tempered.
        log_means: The log mean of the committor at the end of the stage, as the pilot saw it.
        log_squares: The log mean of its square.
        log_masses: The logarithm of the stratum's total weight.
        log_probability: The pilot's estimate of the event's log probability.
        is_terminal: Whether the event can be hit at the horizon only.
    """
    seen = log_means > -np.inf
    if not seen.any():
        return 1.0
    log_shares = (log_masses + log_means)[seen]
    log_ahead = log_sum(log_shares)
    spread = np.exp(log_shares - log_ahead) @ (log_squares[seen] - 2 * log_means[seen])
    # Leaps matter the less, the more of the event has been hit before the stage.
    fraction_ahead = math.exp(min(log_ahead - log_probability, 0))
    if spread <= _MIN_SPREAD or (
        not is_terminal and spread * fraction_ahead <= _MIN_HITTING_SPREAD
    ):
        return 1.0
    potentials = np.array([defensive_mixture(b * log_committors, log_masses) for b in _POWERS])
    log_variances = np.logaddexp.reduce(log_masses + potentials, axis=1)
    log_variances += np.logaddexp.reduce(log_masses + log_squares - potentials, axis=1)
    allowance = _VARIANCE_ALLOWANCE * (spread - _MIN_SPREAD) * fraction_ahead
    return float(_POWERS[log_variances <= log_variances.min() + math.log1p(allowance)][0])
