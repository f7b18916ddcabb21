"""The copulas of Clayton, Gumbel and Frank, by the inverse of Rosenblatt's transform.

An Archimedean copula is C(u) = psi(t_1 + ... + t_d), where u_k = psi(t_k). Given m inputs whose t
add up to s, the next has the distribution function psi^(m)(s + t) / psi^(m)(s), with the m-th
derivative of psi. It is set equal to Phi(z) for the next standard normal z, and solved for t.

Each function takes independent standard normals `(n, d)` and returns the normal scores. Each score
rises with its own normal, and the first is the first normal. In all of them e is -log Phi(z).
"""

import math

import numpy as np
from scipy import special

from rarecore.inputs.dependence.logarithms import (
    log_add,
    log_complement,
    log_expm1,
    log_log1p,
    log_minus_log,
    normal_score,
)
from rarecore.util.arrays import Floats

# Newton's method ends after a step in log r that is this small, which leaves about its square.
# With a larger one, the finite differences of FORM would see steps in the map.
_LAST_STEP = 1e-8
_MAX_ITERATIONS = 100  # Bisection alone would need about 60.
# Below this r, a function that is linear near 0 is taken to be so, since r may underflow.
_LOG_LEAST_R = -200.0
# A smaller decay is summed from differences, since the logarithm of a sum near 1 loses its digits.
_SMALL_DECAY = 0.01


def clayton(theta: float, normals: Floats) -> Floats:
    """Return the normal scores of Clayton's copula, psi(t) = (1 + t)^(-1 / theta).

    The solution is t = (1 + s) (exp(g) - 1), with g = e / (1 / theta + m). For a negative theta, g
    and t are negative.
    """
    log_g = _log_exponentials(normals) - np.log(abs(1 / theta + np.arange(normals.shape[1])))
    g = np.exp(log_g)
    log_before = np.full(normals.shape, -np.inf)  # log |log(1 + s)|
    log_before[:, 1:] = np.logaddexp.accumulate(log_g[:, :-1], axis=1)
    before = np.exp(log_before)
    if theta > 0:
        log_powers = log_log1p(before + log_expm1(log_g))
    else:
        log_rest = np.logaddexp(log_complement(log_before), -before - g)  # log(1 + t)
        log_powers = log_minus_log(log_rest, log_complement(log_g) - before)
    return _scores(log_powers - math.log(abs(theta)))


def gumbel(theta: float, normals: Floats) -> Floats:
    """Return the normal scores of Gumbel's copula, psi(t) = exp(-t^alpha) with alpha = 1 / theta.

    |psi^(m)(t)| is psi(t) times the sum of a_k t^(alpha k - m) over k from 1 to m. Differentiating
    that gives the next coefficients, which are all positive. The unknown is r = log(1 + t / s).
    """
    alpha = 1 / theta
    log_e = _log_exponentials(normals)
    log_h = log_e.copy()  # log(-log u)
    log_s = theta * log_e[:, 0]
    log_a = np.array([math.log(alpha)])
    for m in range(1, normals.shape[1]):
        k = np.arange(1.0, m + 1)
        rates = (m - k) + k * (theta - 1) / theta  # m - alpha k, without cancellation
        log_x = alpha * log_s
        log_r = _solve(log_e[:, m], log_a[:, np.newaxis] + np.outer(k, log_x), rates, log_x, alpha)
        log_h[:, m] = alpha * (log_s + log_expm1(log_r))
        log_s = log_s + np.exp(log_r)
        log_a = _next_coefficients(log_a + np.log(rates), log_a + math.log(alpha))
    return _scores(log_h)


def frank(theta: float, normals: Floats) -> Floats:
    """Return the normal scores of Frank's copula, psi(t) = log(1 + q) / theta.

    Here q = c / (exp(t) - c) with c = 1 - exp(-theta), so that dq / dt = -q (1 + q). Then
    |psi^(m)| is a sum of a_k q^k with positive coefficients. The unknown is the fall r in log q.
    A negative theta, for two inputs, mirrors the second.
    """
    if theta < 0:
        mirror = np.array([1.0, -1.0])
        return frank(-theta, normals * mirror) * mirror
    log_theta = math.log(theta)
    log_c = math.log(-math.expm1(-theta))
    log_e = _log_exponentials(normals)
    scores = normals.copy()
    log_q = log_expm1(log_theta + special.log_ndtr(normals[:, 0]))
    log_a = np.zeros(1)
    no_growth = np.full(len(normals), -np.inf)
    for m in range(1, normals.shape[1]):
        k = np.arange(1.0, m + 1)
        log_r = _solve(log_e[:, m], log_a[:, np.newaxis] + np.outer(k, log_q), k, no_growth, 1.0)
        log_odds = log_expm1(log_r) - log_add(0.0, log_q)  # log(exp(t) - 1)
        log_below = log_log1p(log_c - log_add(-theta, log_odds))
        log_above = log_log1p(theta + log_c + special.log_expit(log_odds))
        scores[:, m] = normal_score(log_below - log_theta, log_above - log_theta)
        log_q = log_q - np.exp(log_r)
        log_a = _next_coefficients(log_a + np.log(k), log_a + np.log(k))
    return scores


def _log_exponentials(normals: Floats) -> Floats:
    """Return log e, where e = -log Phi(z) is a standard exponential variable."""
    return log_minus_log(special.log_ndtr(normals), special.log_ndtr(-normals))


def _scores(log_h: Floats) -> Floats:
    """Return the normal scores of the probabilities exp(-h)."""
    return normal_score(-np.exp(log_h), log_complement(log_h))


def _next_coefficients(log_kept: Floats, log_raised: Floats) -> Floats:
    """Return the log coefficients of a sum of two polynomials, the second raised by one power."""
    return np.logaddexp(np.append(log_kept, -np.inf), np.append(-np.inf, log_raised))


def _solve(log_e: Floats, log_terms: Floats, rates: Floats, log_x: Floats, alpha: float) -> Floats:
    """Return for each sample the log r for which x (exp(alpha r) - 1) + decay(r) = e.

    decay(r) is -log(sum_k p_k exp(-rates_k r)), with weights p in proportion to the terms.
    It lies between r times the least rate and r times the mean rate, which brackets the root.
    Newton's method runs on the logarithms of both sides, and bisects where it would leave the
    bracket. SciPy's `find_root` would add milliseconds to each of the many small batches of MCMC.
    """
    log_p = log_terms - log_terms.max(axis=0)
    log_p -= np.log(np.exp(log_p).sum(axis=0))
    log_alpha = math.log(alpha)
    log_slope = log_add(log_x + log_alpha, np.log(rates @ np.exp(log_p)))
    low = log_log1p(log_alpha + log_e - log_slope) - log_alpha
    high = np.minimum(log_e - math.log(rates.min()), log_log1p(log_e - log_x) - log_alpha)
    log_r = np.clip(log_e - log_slope, low, high)
    low, high = low - _LAST_STEP, high + _LAST_STEP  # The root may lie on either bound.
    rows = np.arange(len(log_e))
    for _ in range(_MAX_ITERATIONS):
        at = log_r[rows]
        log_decay, decay_slope = _decay(at, log_p.take(rows, axis=1), rates)
        log_growth = log_x[rows] + alpha * np.exp(at)  # log(x exp(alpha r))
        log_sum = log_add(log_growth + log_complement(at + log_alpha), log_decay)
        log_slope = log_add(log_growth + log_alpha, np.log(decay_slope))
        excess = log_sum - log_e[rows]
        low, high = np.where(excess < 0, at, low), np.where(excess > 0, at, high)
        step = excess * np.exp(log_sum - log_slope - at)
        is_open = abs(step) > _LAST_STEP
        leaves = is_open & ((at - step <= low) | (at - step >= high))
        log_r[rows] = np.where(leaves, (low + high) / 2, at - step)
        rows, low, high = rows[is_open], low[is_open], high[is_open]
        if not len(rows):
            break
    return log_r


def _decay(log_r: Floats, log_p: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Return the logarithm of `_solve`'s decay(r), and the derivative of decay by r."""
    if len(rates) == 1:
        return log_r + math.log(rates[0]), rates
    floored = np.maximum(log_r, _LOG_LEAST_R)
    exponents = np.outer(-rates, np.exp(floored))
    logs = log_p + exponents
    largest = logs.max(axis=0)
    terms = np.exp(logs - largest)
    totals = terms.sum(axis=0)
    decay = -largest - np.log(totals)
    small = np.flatnonzero(decay < _SMALL_DECAY)
    changes = np.exp(log_p[:, small]) * np.expm1(exponents[:, small])
    decay[small] = -np.log1p(changes.sum(axis=0))
    return np.log(decay) + (log_r - floored), rates @ terms / totals
