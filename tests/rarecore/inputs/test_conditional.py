"""Inputs that users define by functions: `Conditional` and `Transformed`."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import rarecore as rc

SHAPE = stats.uniform(2, 3)
LATENT = np.array(list(itertools.product([-2.0, 1.0], [-12.0, -8.5, -0.4, 0.0, 2.0, 8.5, 12.0])))
BELOW, ABOVE = special.ndtr(LATENT[:, 1]), special.ndtr(-LATENT[:, 1])


class Rounded(stats.rv_continuous):
    """A Lomax law whose upper tail SciPy can only compute as 1 - cdf."""

    def _cdf(self, x, shape):
        return -np.expm1(-shape * np.log1p(x))


class WithTail(Rounded):
    """The same with both tails, but with no quantiles."""

    def _sf(self, x, shape):
        return (1 + x) ** -shape


def _gamma_tails(shape, y):
    return special.gammainc(shape, y), special.gammaincc(shape, y)


@pytest.mark.parametrize(
    ("law", "tails"),
    [
        (lambda x: stats.weibull_min(x[:, 0]), lambda a, y: _gamma_tails(1, y**a)),
        (lambda x: stats.gamma(3, scale=x[:, 0]), lambda a, y: _gamma_tails(3, y / a)),
        (lambda x: stats.gamma(x, scale=2), lambda a, y: _gamma_tails(a, y / 2)),
        (lambda x: stats.Normal(mu=x[:, 0]), lambda a, y: special.ndtr([y - a, a - y])),
        (
            lambda x: stats.exp(stats.Normal(mu=x[:, 0])),
            lambda a, y: special.ndtr([np.log(y) - a, a - np.log(y)]),
        ),
        # SciPy's own upper quantiles of this one are infinite beyond 1e-16.
        (
            lambda x: stats.f(4, x[:, 0]),
            lambda a, y: (special.fdtr(4, a, y), special.fdtrc(4, a, y)),
        ),
        (lambda x: WithTail(a=0)(x[:, 0]), lambda a, y: _gamma_tails(1, a * np.log1p(y))),
    ],
)
def test_both_tails_of_a_conditional_law_are_accurate(law, tails):
    inputs = rc.Conditional([SHAPE, law])
    below, above = tails(*inputs.from_latent(LATENT).T)
    assert below / BELOW == pytest.approx(1, rel=1e-5)
    assert above / ABOVE == pytest.approx(1, rel=1e-5)
    inputs.check_resolved(1e-20)


def test_a_discrete_law_has_the_right_atoms_in_both_tails():
    inputs = rc.Conditional([SHAPE, lambda x: stats.poisson(20 * x[:, 0])])
    shape, count = inputs.from_latent(LATENT).T
    law = stats.poisson(20 * shape)
    is_right_below = (law.cdf(count - 1) < BELOW) & (law.cdf(count) >= BELOW)
    is_right_above = (law.sf(count) <= ABOVE) & (law.sf(count - 1) > ABOVE)
    assert np.where(LATENT[:, 1] > 0, is_right_above, is_right_below).all()
    assert (count == count.round()).all()
    inputs.check_resolved(1e-20)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="It came with SciPy 1.16.")
def test_a_discrete_law_of_the_newer_kind_has_the_same_atoms():
    newer = rc.Conditional([SHAPE, lambda x: stats.Binomial(n=200, p=x[:, 0] / 8)])
    classic = rc.Conditional([SHAPE, lambda x: stats.binom(200, x[:, 0] / 8)])
    assert (newer.from_latent(LATENT) == classic.from_latent(LATENT)).all()


def test_a_tail_that_saturates_serves_only_the_estimates_that_it_resolves():
    inputs = rc.Conditional({"shape": SHAPE, "load": lambda x: Rounded(a=0)(x[:, 0])})
    inputs.check_resolved(1e-9)
    with pytest.raises(rc.ModelError, match=r"laws\['load'\] .* cannot resolve its upper tail"):
        inputs.check_resolved(1e-18)


def test_a_function_sees_the_constants_before_it():
    inputs = rc.Conditional({"mean": 5, "y": lambda x: stats.norm(x[:, 0]), "last": -1})
    assert inputs.names == ("mean", "y", "last")
    assert inputs.from_latent(np.array([[2.0]])).tolist() == [[5, 7, -1]]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: x[:, 0], "must return a SciPy distribution"),
        (lambda x: stats.norm, "must return a SciPy distribution"),
        (lambda x: stats.norm(x[0]), r"shape \(1,\) for x of shape \(24, 1\)"),
        (lambda x: stats.norm(x + x[:, 0]), r"shape \(24, 24\)"),
        (lambda x: stats.norm(np.where(x[:, 0] > 4, np.nan, 0)), "NaN"),
        (lambda x: stats.norm(0, x[:, 0] - 3), r"does not accept, at x=\[2\."),
        (lambda x: stats.lognorm(x[:, 0] - 3), "does not accept"),
        (lambda x: stats.gamma(x[:, 0] - 3), "does not accept"),
        (lambda x: stats.Normal(sigma=x[:, 0] - 3), "does not accept"),
        (lambda x: stats.norm(x[:, 0] - x.max()), "depends on the other rows"),
        (lambda x: stats.norm(np.random.default_rng().random(len(x))), "noise of its own"),
    ],
)
def test_a_faulty_law_is_refused(law, message):
    with pytest.raises(rc.ModelError, match=rf"laws\[1\] .*{message}"):
        rc.Conditional([SHAPE, law])


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ([SHAPE, lambda: SHAPE], r"must take \(x\)"),
        ([SHAPE, "normal"], "must be a SciPy distribution"),
        ([lambda x: stats.norm(x[:, 0]), SHAPE], "no input before it"),
    ],
)
def test_a_bad_entry_is_refused(laws, message):
    with pytest.raises(rc.InputError, match=message):
        rc.Conditional(laws)


def test_a_transform_may_change_its_argument_and_the_dimension():
    def field(z):
        z *= 2
        return z @ np.ones((2, 5))

    latent = np.array([[1.0, 2.0]])
    inputs = rc.Transformed(2, field)
    assert inputs.from_latent(latent).tolist() == [[6] * 5]
    assert latent.tolist() == [[1, 2]]
    assert not inputs.standing_warnings


@pytest.mark.parametrize(
    ("from_normal", "message"),
    [
        (lambda z: z.T, r"returned shape \(3, 24\)"),
        (lambda z: z @ z.T, "the same d inputs"),
        (lambda z: z.sum(), r"returned shape \(\)"),
        (lambda z: "z", "real numbers"),
        (np.sqrt, "returned NaN at z="),
        (lambda z: z.cumsum(axis=0), "depends on the other rows"),
        (lambda z: z / np.linalg.norm(z), "depends on the other rows"),
        (lambda z: z + np.random.default_rng().random(z.shape), "noise of its own"),
        (lambda z: z + np.random.default_rng(1).standard_normal(z.shape), "repeats its random"),
    ],
)
def test_a_faulty_transform_is_refused(from_normal, message):
    with pytest.raises(rc.ModelError, match=rf"from_normal.* {message}"):
        rc.Transformed(3, from_normal)


def test_a_transform_that_rounds_its_tail_to_infinity_serves_only_larger_estimates():
    inputs = rc.Transformed(2, lambda z: stats.expon.ppf(special.ndtr(z)))
    inputs.check_resolved(1e-12)
    with pytest.raises(rc.ModelError, match="is infinite at z="):
        inputs.check_resolved(1e-17)
