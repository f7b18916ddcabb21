"""The Archimedean copulas and Student's, held against their formulas far into both tails."""

import decimal
import itertools
import math
from decimal import Decimal

import numpy as np
import pytest
from scipy import special, stats

import rarecore as rc

NORMAL = stats.norm()
DIGITS = 400  # Enough for probabilities within 1e-89 of 1, and for differences between them


def _generator(family, theta):
    """The generator psi and its inverse, on decimals."""
    c = 1 - (-theta).exp()
    return {
        "clayton": (lambda t: (1 + t) ** (-1 / theta), lambda u: u**-theta - 1),
        "gumbel": (lambda t: (-(t ** (1 / theta))).exp(), lambda u: (-u.ln()) ** theta),
        "frank": (
            lambda t: -(1 - c * (-t).exp()).ln() / theta,
            lambda u: -((1 - (-theta * u).exp()) / c).ln(),
        ),
    }[family]


def _last_normal(family, theta, scores):
    """Rosenblatt's transform of the last score, by finite differences of the copula's generator."""
    with decimal.localcontext(prec=DIGITS):
        psi, inverse = _generator(family, Decimal(theta))
        tails = [Decimal(special.log_ndtr(-abs(score))).exp() for score in scores]
        *before, t = (inverse(1 - p if z > 0 else p) for p, z in zip(tails, scores, strict=True))
        s, order = sum(before), len(before)
        step = min(abs(s), 1) * Decimal("1e-20")
        moved, unmoved = (
            sum((-1) ** k * math.comb(order, k) * psi(at + k * step) for k in range(order + 1))
            for at in (s + t, s)
        )
        below = moved / unmoved
        return special.ndtri(float(below)) if below < 0.5 else -special.ndtri(float(1 - below))


@pytest.mark.parametrize(
    ("family", "theta", "dimension", "reach"),
    [
        ("clayton", 0.5, 2, 20),
        ("clayton", 3, 3, 9),
        ("clayton", -0.1, 3, 9),
        ("gumbel", 2, 2, 20),
        ("gumbel", 1.001, 3, 9),
        ("gumbel", 3, 4, 9),
        ("frank", 4.73, 2, 20),
        ("frank", -8, 2, 20),
        ("frank", 30, 4, 9),
    ],
)
def test_archimedean_copulas_invert_rosenblatts_transform(family, theta, dimension, reach):
    corners = itertools.product([-reach, 0.3, reach], repeat=2)
    latent = np.array([[first, *[-0.7] * (dimension - 2), last] for first, last in corners])
    scores = rc.Copula([NORMAL] * dimension, family, theta).from_latent(latent)
    assert scores[:, 0] == pytest.approx(latent[:, 0], abs=1e-12)
    found = [_last_normal(family, theta, row) for row in scores]
    assert found == pytest.approx(latent[:, -1], abs=1e-8)


@pytest.mark.parametrize("family", ["clayton", "gumbel", "frank"])
@pytest.mark.parametrize("excess", [1e-9, 0.5, 800])
def test_each_score_is_finite_and_rises_with_its_normal(family, excess):
    copula = rc.Copula([NORMAL] * 12, family, excess + (family == "gumbel"))
    latent = np.random.default_rng(0).standard_normal((200, 12)) * np.geomspace(1, 30, 200)[:, None]
    scores = copula.from_latent(latent)
    latent[:, -1] += 1e-3
    assert np.isfinite(scores).all()
    assert (copula.from_latent(latent)[:, -1] > scores[:, -1]).all()


@pytest.mark.parametrize(
    ("family", "parameter", "tau"),
    [("clayton", 2, 0.5), ("gumbel", 4, 0.75), ("frank", 5.7363, 0.5), ("student", 0.05, 1 / 3)],
)
def test_late_inputs_keep_their_marginals_and_kendalls_tau(family, parameter, tau):
    options = {"correlation": (np.eye(10) + 1) / 2} if family == "student" else {}
    copula = rc.Copula([stats.expon()] * 10, family, parameter, **options)
    x = copula.from_latent(copula.draw_latent(5000, np.random.default_rng(0)))
    assert stats.kstest(x[:, -1], "expon").pvalue > 1e-4
    assert stats.kendalltau(x[:, 3], x[:, -1]).statistic == pytest.approx(tau, abs=0.04)


@pytest.mark.parametrize("dof", [1, 4, 300])
def test_students_copula_of_student_marginals_is_the_multivariate_t(dof):
    correlation = np.array([[1, -0.6], [-0.6, 1]])
    latent = np.array(list(itertools.product([-9.0, 0.01, 9.0], repeat=3)))
    copula = rc.Copula([stats.t(dof)] * 2, "student", dof, correlation=correlation)
    tails = special.ndtr(-abs(latent[:, 2:]))
    chi = np.where(latent[:, 2:] > 0, stats.chi.isf(tails, dof), stats.chi.ppf(tails, dof))
    exact = latent[:, :2] @ np.linalg.cholesky(correlation).T * math.sqrt(dof) / chi
    assert copula.from_latent(latent) / exact == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(("family", "parameter"), [("clayton", 0), ("gumbel", 1), ("frank", 0)])
def test_a_sweep_may_include_independence(family, parameter):
    latent = np.array([[9.0, -9.0]])
    assert (rc.Copula([NORMAL] * 2, family, parameter).from_latent(latent) == latent).all()


def test_names_and_constants_keep_their_columns():
    marginals = {"wind": NORMAL, "depth": 30, "wave": NORMAL}
    latent = np.array([[1.0, 2.0, 0.5]])
    small, whole = [[1, 0.5], [0.5, 1]], [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]
    [[wind, wave]] = rc.Copula([NORMAL] * 2, "student", 3, correlation=small).from_latent(latent)
    for correlation in (small, whole):
        copula = rc.Copula(marginals, "student", 3, correlation=correlation)
        assert copula.names == tuple(marginals)
        assert copula.from_latent(latent).tolist() == [[wind, 30, wave]]
    with pytest.raises(rc.InputError, match="joins a constant"):
        rc.Copula(marginals, "student", 3, correlation=(np.eye(3) + 1) / 2)


@pytest.mark.parametrize(
    ("count", "family", "parameter", "correlation", "message"),
    [
        (2, "gumble", 2, None, "Did you mean 'gumbel'"),
        (2, "gumbel", 0.9, None, "at least 1"),
        (3, "clayton", -0.5, None, "above -0.5"),
        (3, "frank", -1, None, "for 3 inputs must be a finite number of at least 0"),
        (2, "frank", math.nan, None, "finite number"),
        (2, "frank", 1, np.eye(2), "takes no correlation"),
        (2, "student", 3, None, "needs correlation="),
        (2, "student", 0, np.eye(2), "degrees of freedom"),
        (2, "student", 3, np.eye(3), "there are 2 inputs"),
        (1, "gumbel", 2, None, "two or more"),
    ],
)
def test_bad_arguments_are_refused(count, family, parameter, correlation, message):
    with pytest.raises(rc.InputError, match=message):
        rc.Copula([NORMAL] * count, family, parameter, correlation=correlation)
