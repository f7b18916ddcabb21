"""Pearson's and Spearman's correlations for a Gaussian copula."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rarecore as rc


def _copula(first, second, correlation, kind):
    return rc.GaussianCopula([first, second], [[1, correlation], [correlation, 1]], kind=kind)


def _normal_correlation(*arguments):
    root = vars(_copula(*arguments))["joined"].root
    return root[0] @ root[1]


def _lognormal(first, second, rho):
    return math.expm1(rho * first * second) / math.sqrt(
        math.expm1(first**2) * math.expm1(second**2)
    )


def _coins(rho):
    """The correlation of two coins that each show 1 with probability 0.2, by Owen's function."""
    level = special.ndtri(0.2)
    both = 0.2 - 2 * special.owens_t(level, math.sqrt((1 - rho) / (1 + rho)))
    return (both - 0.04) / 0.16


@pytest.mark.parametrize("rho", [-0.6, 0.3, 0.99])
@pytest.mark.parametrize(
    ("first", "second", "kind", "exact"),
    [
        (stats.norm(1e6, 3), stats.norm(), "pearson", lambda rho: rho),
        (stats.lognorm(0.3), stats.lognorm(1.5), "pearson", lambda rho: _lognormal(0.3, 1.5, rho)),
        (stats.uniform(), stats.beta(1, 1), "pearson", lambda r: 6 / math.pi * math.asin(r / 2)),
        (stats.cauchy(), stats.gamma(2), "spearman", lambda r: 6 / math.pi * math.asin(r / 2)),
        (stats.bernoulli(0.2), stats.bernoulli(0.2), "pearson", _coins),
        (stats.bernoulli(0.2), stats.bernoulli(0.2, loc=5), "spearman", _coins),
    ],
)
def test_the_normal_correlation_is_that_of_the_closed_form(first, second, kind, exact, rho):
    assert _normal_correlation(first, second, exact(rho), kind) == pytest.approx(rho, abs=1e-6)


def test_a_variance_that_lies_far_in_a_tail_is_found():
    wide = stats.lognorm(5)
    assert _normal_correlation(wide, wide, _lognormal(5, 5, 0.9), "pearson") == pytest.approx(0.9)


def test_samples_have_the_correlations_under_names_and_constants():
    marginals = {"a": stats.gamma(2), "fixed": 7, "b": stats.poisson(1), "c": stats.gumbel_l()}
    wanted = np.array([[1, 0.6, -0.4], [0.6, 1, 0], [-0.4, 0, 1]])
    for kind, measure in (("pearson", np.asarray), ("spearman", stats.rankdata)):
        copula = rc.GaussianCopula(marginals, wanted, kind=kind)
        inputs = rc.StaticEvent(copula, lambda x: x[:, 0], 1).distribution
        a, fixed, b, c = inputs.from_latent(inputs.draw_latent(100_000, np.random.default_rng(0))).T
        assert inputs.names == tuple(marginals)
        assert (fixed == 7).all()
        assert np.corrcoef([measure(a), measure(b), measure(c)]) == pytest.approx(wanted, abs=0.013)


def test_a_correlation_out_of_reach_is_refused_with_the_range():
    law = stats.expon()  # Its least correlation is 1 - pi^2 / 6.
    with pytest.raises(rc.InputError, match=r"\[0\] and marginals\[1\] .* -0.644934 and 1,"):
        _copula(law, law, -0.7, "pearson")
    with pytest.raises(rc.InputError, match=r"Spearman .* between -0.25 and 1,"):
        _copula(stats.bernoulli(0.2), stats.bernoulli(0.2), -0.3, "spearman")
    assert _normal_correlation(law, law, 1, "pearson") == 1


@pytest.mark.parametrize("law", [stats.cauchy(), stats.pareto(2), stats.t(2), stats.lomax(0.1)])
def test_pearsons_correlation_needs_a_finite_variance(law):
    with pytest.raises(rc.InputError, match=r"marginals\[1\] .* no finite variance"):
        _copula(stats.norm(), law, 0.1, "pearson")


def test_a_heavy_tail_with_a_variance_is_accepted():
    assert 0.1 < _normal_correlation(stats.norm(), stats.t(2.2), 0.1, "pearson") < 0.3


def test_an_implied_matrix_that_is_indefinite_is_refused():
    wanted = np.eye(3) * 1.45 - 0.45
    rc.GaussianCopula([stats.expon()] * 3, wanted)
    with pytest.raises(rc.InputError, match="imply for the normal scores is not positive definite"):
        rc.GaussianCopula([stats.expon()] * 3, wanted, kind="pearson")


def test_an_unknown_kind_is_refused():
    with pytest.raises(rc.InputError, match="Did you mean 'pearson'"):
        _copula(stats.norm(), stats.norm(), 0.5, "Pearson")


def test_a_frame_in_another_order_than_the_names_is_refused():
    laws = dict.fromkeys("abc", stats.norm())
    frame = pd.DataFrame([[1, 0, 0.9], [0, 1, 0], [0.9, 0, 1]], list("bac"), list("bac"))
    with pytest.raises(rc.InputError, match=r"labels .* Put its rows and columns in that order"):
        rc.GaussianCopula(laws, frame)
    assert rc.GaussianCopula(laws, frame.loc[list(laws), list(laws)]).correlation[1, 2] == 0.9
