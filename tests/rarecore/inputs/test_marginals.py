"""A standard normal u becomes the value whose tail is u's, far out on both sides."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import rarecore as rc
from rarecore.inputs.convert import as_inputs
from rarecore.inputs.radii import gaussian_radius, student_radius
from rarecore.inputs.univariate.closed_forms import CLOSED_FORMS
from rarecore.inputs.univariate.distribution import quietly

NORMALS = np.array([-20, -9, -5.5, -1.3, -0.1, 0.2, 2.1, 6.4, 9, 20])

SHAPES = {
    "fisk": [(3,)],
    "genextreme": [(-0.2,), (0,), (0.05,)],
    "genpareto": [(0.3,), (0,), (-0.05,)],
    "invweibull": [(4,)],
    "lognorm": [(0.7,)],
    "loguniform": [(0.01, 5)],
    "lomax": [(3,)],
    "pareto": [(2.5,)],
    "reciprocal": [(1, 2)],
    "triang": [(0.3,), (0,), (1,)],
    "truncnorm": [(-1, 2), (40, np.inf), (-np.inf, -3)],
    "weibull_max": [(1.7,)],
    "weibull_min": [(0.6,)],
}


def values(distribution, normals=NORMALS):
    return as_inputs([distribution]).from_latent(np.array(normals, dtype=float)[:, np.newaxis])[
        :, 0
    ]


def assert_tails(distribution, logcdf, logsf, normals=NORMALS):
    """Each tail lies between those of the neighbouring floats."""
    x = values(distribution, normals)
    sides = [x - 8 * np.spacing(abs(x)), x + 8 * np.spacing(abs(x))]
    tails = np.where(normals > 0, quietly(logsf, sides), quietly(logcdf, sides))
    wanted = special.log_ndtr(-abs(normals))
    assert (tails.min(axis=0) - 1e-5 <= wanted).all()
    assert (wanted <= tails.max(axis=0) + 1e-5).all()


@pytest.mark.parametrize("family", CLOSED_FORMS)
def test_closed_forms_agree_with_scipy_and_never_ask_it(family):
    for shapes in SHAPES.get(family, [()]):
        distribution = getattr(stats, family)(*shapes)
        lossy = family in ("fisk", "triang", "truncnorm", "loguniform", "reciprocal")  # SciPy's sf
        assert_tails(
            distribution,
            distribution.logcdf,
            distribution.logsf,
            NORMALS[abs(NORMALS) < 6] if lossy else NORMALS,
        )
        moved = getattr(stats, family)(*shapes, 2, scale=3)
        inputs, moved.dist._ppf, moved.dist._isf = as_inputs([moved]), None, None
        assert np.allclose(
            inputs.from_latent(NORMALS[:, None])[:, 0], 2 + 3 * values(distribution), 1e-12, 0
        )


def test_the_closed_forms_hold_where_scipys_tails_do_not():
    tail = special.ndtr(-20)
    assert math.isclose(values(stats.fisk(3), [20])[0], tail ** (-1 / 3))
    assert math.isclose(values(stats.triang(0), [-20])[0], tail / 2)
    assert math.isclose(values(stats.truncnorm(0, np.inf), [20])[0], stats.norm.isf(tail / 2))
    assert math.isclose(values(stats.gumbel_r(), [40])[0], -special.log_ndtr(-40))


@pytest.mark.parametrize(
    "distribution",
    [stats.gamma(0.5), stats.beta(2, 5), stats.t(3), stats.f(5, 7), stats.exponnorm(1.5)],
    ids=lambda distribution: distribution.dist.name,
)
def test_other_classic_distributions(distribution):
    assert_tails(distribution, distribution.logcdf, distribution.logsf)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.Normal(mu=3, sigma=2),
        stats.Normal(),
        stats.Uniform(a=0, b=5),
        stats.exp(stats.Normal()) * 2,
        stats.make_distribution(stats.gamma)(a=3),
        stats.Mixture([stats.Normal(mu=-9, sigma=1), stats.Normal(mu=2, sigma=0.5)]),
    ],
    ids=lambda distribution: type(distribution).__name__,
)
def test_the_newer_objects(distribution):
    assert_tails(distribution, distribution.logcdf, distribution.logccdf, NORMALS[1:-1])


def test_a_distribution_whose_own_tail_rounds_off_is_integrated():
    class Own(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

        def _cdf(self, x):
            return 1 - np.exp(-x)

    normals = np.array([1.0, 9.0])
    found = values(Own(a=0, name="norm"), normals)  # A borrowed name must not pick a closed form.
    assert np.allclose(found, -special.log_ndtr(-normals), rtol=1e-6)


@pytest.mark.parametrize(
    "distribution",
    [stats.poisson(3), stats.binom(40, 0.1, loc=-5), stats.geom(1e-6), stats.poisson(1e10)],
    ids=["poisson", "binom", "geom", "wide"],
)
def test_discrete_distributions(distribution):
    normals = NORMALS[NORMALS < 6] if distribution.mean() > 1e9 else NORMALS
    x, wanted = values(distribution, normals), special.log_ndtr(-abs(normals))
    assert (x == x.round()).all()
    assert (
        np.where(normals > 0, distribution.logsf(x), distribution.logcdf(x - 1)) <= wanted + 1e-4
    ).all()
    assert (
        np.where(normals > 0, distribution.logsf(x - 1), distribution.logcdf(x)) >= wanted - 1e-4
    ).all()


def test_listed_values_and_a_newer_discrete_distribution():
    listed = stats.rv_discrete(values=([0.5, 2.25, 70], [0.5, 0.5, 1e-20]))
    assert values(listed, [-40, -0.1, 0.1, 9, 9.5]).tolist() == [0.5, 0.5, 2.25, 2.25, 70]
    assert (values(stats.Binomial(n=40, p=0.1)) == values(stats.binom(40, 0.1))).all()
    assert values(stats.poisson_binom([0.5, 1e-9]), [-1, 1, 6.5]).tolist() == [0, 1, 2]


GAPPED = as_inputs([stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])), stats.gamma(2)])


@given(st.lists(st.floats(-12, 12), min_size=1, max_size=20))
def test_a_table_is_exact_across_gaps_and_does_not_depend_on_earlier_calls(normals):
    latent = np.column_stack([normals, normals])
    x, share = GAPPED.from_latent(latent), special.ndtr(normals)
    assert np.allclose(x[:, 0], np.where(share < 0.25, 4 * share, 3 - (1 - share) * 4 / 3), 0, 1e-6)
    assert (x[:1, 1] == values(stats.gamma(2), normals[:1])).all()


@pytest.mark.parametrize(
    ("distribution", "radius"),
    [(gaussian_radius(20), 50), (gaussian_radius(3000), 90), (student_radius(30, 2000), 70)],
)
def test_a_radius_keeps_its_tail_past_underflow(distribution, radius):
    at = distribution.log_density(np.array([radius], dtype=float))[0]
    rest = integrate.quad(
        lambda r: math.exp(distribution.log_density(r) - at), radius, radius + 20
    )[0]
    assert at < -750
    assert math.isclose(
        quietly(distribution.logsf, np.array([radius]))[0], at + math.log(rest), abs_tol=1e-7
    )


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([], "list of SciPy distributions"),
        (3, "inputs must be a list"),
        ([stats.norm(), "x"], r"inputs\[1\] must be a SciPy distribution"),
        ([stats.gamma], r"gamma\(a\)"),
        ([stats.Normal], "must be a SciPy distribution"),
        ([stats.norm(0, -1)], "parameters that SciPy does not accept"),
        ([stats.norm([1, 2])], "one distribution for each"),
        (stats.multivariate_normal(cov=[[1, 0], [0.5, 1]]), "covariance is not symmetric"),
        (stats.multivariate_normal(mean=[0, np.nan]), r"mean must hold finite.*nan at \[1\]"),
    ],
)
def test_bad_inputs_are_refused_by_name(inputs, message):
    with pytest.raises(rc.InputError, match=message):
        rc.StaticEvent(inputs, lambda x: x[:, 0], 1)
