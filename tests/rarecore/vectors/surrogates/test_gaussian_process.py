"""The Gaussian process against its formulas."""

import numpy as np
import pytest
from scipy import optimize

from rarecore.vectors.surrogates.gaussian_process import GaussianProcess
from rarecore.vectors.surrogates.kernels import Points, trend_covariances
from rarecore.vectors.surrogates.likelihood import fit_hyperparameters, negative_log_posterior
from rarecore.vectors.surrogates.warping import Warp


def points(size, dimension, seed):
    latent = np.random.default_rng(seed).normal(0, 2, (size, dimension))
    return Points(latent, np.exp(latent / 2) / 10)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_the_objective(seed):
    data = points(25, 3, seed)
    margins = np.exp(data.latent[:, 0]) + data.latent[:, 1] ** 2 - 3
    trends = np.array(trend_covariances(data, data))
    values = np.random.default_rng(seed).normal(-1, 1, 9 + 3 * 3)

    def objective(values):
        return negative_log_posterior(data.latent, trends, margins, values)

    differences = optimize.approx_fprime(values, lambda v: objective(v)[0], 1e-7)
    assert objective(values)[1] == pytest.approx(differences, abs=1e-3)


def test_left_out_predictions_are_those_of_a_process_without_the_call():
    data = points(20, 2, 0)
    margins = np.sin(data.latent).sum(axis=1)
    fitted = fit_hyperparameters(data, margins, None, True)
    whole = GaussianProcess(data, margins, fitted)
    rest = GaussianProcess(data.select(slice(1, None)), margins[1:], fitted)
    [mean], _ = rest.predict(data.select(slice(1)))
    ratio = whole.left_out_residuals[0] / whole.left_out_indices[0]
    assert ratio == pytest.approx((fitted.warp(margins)[0] - mean) / mean, rel=1e-3)


@pytest.mark.parametrize(
    "score",
    [
        lambda p: p.latent @ [1, -2, 0.5] - 4,
        lambda p: p.inputs.sum(axis=1) - 1,
        lambda p: np.exp(p.latent @ [1, -1, 0.5]) - 20,
        lambda p: 1e9 * (p.latent[:, 0] * p.latent[:, 1] - 3),
    ],
    ids=["linear", "linear in the inputs", "product", "quadratic"],
)
def test_simple_scores_are_classified_from_a_few_calls(score):
    data, fresh = points(25, 3, 1), points(2000, 3, 2)
    fitted = None
    for _ in range(3):
        fitted = fit_hyperparameters(data, score(data), fitted, True)
    means, _ = GaussianProcess(data, score(data), fitted).predict(fresh)
    assert 0.02 < (score(fresh) > 0).mean() < 0.5
    assert ((means > 0) != (score(fresh) > 0)).mean() < 0.002


def test_a_warp_rises_and_keeps_the_sign_also_beyond_its_poles():
    warp = Warp.around(np.array([-2.0, 1.0, 30.0]), np.array([-3.0, 0.0]))
    margins = np.linspace(-10, 100, 221)
    assert (np.diff(warp(margins)) > -1e-12).all()
    assert (np.sign(warp(margins)) == np.sign(margins)).all()
    assert not warp.covers(margins)
