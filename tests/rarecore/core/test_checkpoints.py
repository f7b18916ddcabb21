"""Every method gives the same bits when it is saved and restored after each of its stages."""

import io
import json

import numpy as np
import pytest
from _unseen import at_the_end
from scipy import stats

import rarecore as rc
from rarecore import models, monte_carlo
from rarecore.catalog import METHODS
from rarecore.core import checkpoints
from rarecore.driver import precompute, run_stages
from rarecore.paths.importance import method as path_importance
from rarecore.util.streams import Stream
from rarecore.vectors.half_spaces import base as sampler
from rarecore.vectors.splitting import aloe_splitting

CHAIN = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_normal(x.shape))
HIT = rc.HittingEvent(CHAIN, lambda x, t: x[:, 0], 10.0, horizon=10)
END = rc.TerminalEvent(CHAIN, lambda x, t: x[:, 0], 10.0, horizon=10)
SWING, _ = at_the_end([[1, 0.3], [-0.3, 0.85]], 10, 3)
PLANES = rc.HalfSpaceUnion(rc.StandardNormal(3), np.eye(3), [4, 4, 5], payoff=lambda x: x[:, 0])
SUM = rc.StaticEvent([stats.expon()] * 3, lambda x: x.sum(axis=1), 14.0)
DENSITY = rc.Density(lambda x: -0.5 * (x**2).sum(axis=1), bounds=[(-6, 6)] * 2)
BOX = rc.StaticEvent(DENSITY, lambda x: x.sum(axis=1), 4.0, lipschitz=2)
QUEUE = rc.JumpProcess(0, [1, -1], lambda x, t: np.column_stack([0.2 + 0 * t, x[:, 0] > 0]))
DRAWN = rc.JumpProcess(lambda n, rng: rng.random(n), [1], lambda x, t: 1 + 0 * t)
QUANTILE = rc.Quantile(probability=1e-4)

RUNS = [
    (HIT, rc.AdaptiveSplitting(particles=300, event_samples=5), None),
    (HIT, rc.AdaptiveSplitting(particles=300), QUANTILE),
    (HIT, rc.AdaptiveSplitting(particles=300, importance="grid"), None),
    (HIT, rc.Splitting(particles=300, levels=[3, 6]), rc.TailDensity(width=1)),
    (END, rc.WeightedSplitting(particles=300, levels=[3, 6]), None),
    (END, rc.WeightedRedistribution(particles=300, event_samples=5), None),
    (HIT, rc.PathImportance(samples=3000, pilot=100), None),
    (SWING, rc.PathImportance(samples=3000, pilot=100), None),
    (rc.HittingEvent(DRAWN, HIT.score, 6.5, horizon=1), rc.PathImportance(samples=2000), None),
    (rc.MeanHittingTime(QUEUE, HIT.score, 10), rc.Auto(), None),
    (HIT, rc.Auto(relative_error=0.2), None),
    (HIT, rc.MonteCarlo(samples=3000), QUANTILE),
    (SUM, rc.MonteCarlo(samples=300_000, event_samples=5), None),
    (SUM, rc.SubsetSimulation(particles=300, event_samples=5), None),
    (SUM, rc.SubsetSimulation(particles=300), QUANTILE),
    (BOX, rc.SubsetSimulation(particles=300), None),
    (SUM, rc.LastParticle(particles=50), None),
    (SUM, rc.ProjectedImportance(pilot=200, samples=1000), None),
    (models.banana(), rc.ProjectedImportance(pilot=200, samples=1000), None),
    (models.linear(), rc.SubsetSimulation(particles=300), None),
    (PLANES, rc.Aloe(samples=3000, event_samples=5), None),
    (PLANES, rc.Directional(samples=3000), None),
    (models.parabolas(), rc.AloeSplitting(particles=100), None),
    (BOX, rc.LipschitzBounds(budget=30, samples=1000), None),
    (models.parabolas(), rc.Form(), None),
    (rc.StaticEvent(SUM.inputs, lambda x: x.min(axis=1), 3.0), rc.Form(), None),
    (SUM, rc.Sorm(lines=10), None),
    (models.four_branch(), rc.LineSampling(max_evaluations=300), None),
    (models.four_branch(margin=2), rc.Auto(event_samples=5), None),
    (models.linear(5), rc.Auto(), QUANTILE),
    (models.banana(3), rc.Auto(relative_error=0.2), None),
    (PLANES, rc.Auto(), None),
    (HIT, rc.Auto(relative_error=0.2, event_samples=5), None),
]


def test_every_method_is_tried():
    assert {method.name for _, method, _ in RUNS} == set(METHODS)


@pytest.mark.parametrize(
    ("problem", "method", "target"), RUNS, ids=[method.name for _, method, _ in RUNS]
)
def test_a_run_continues_from_every_stage(problem, method, target, monkeypatch):
    monkeypatch.setattr(aloe_splitting, "_EVENTS_IN_A_STAGE", 1)
    monkeypatch.setattr(path_importance, "_STAGE_SIZE", 1000)
    monkeypatch.setattr(sampler, "_STAGE_SIZE", 1000)
    monkeypatch.setattr(monte_carlo, "_STAGE_SIZE", method.sample_size // 3)
    stream = Stream.from_seed(1)
    arguments = (problem, method, stream, None, target, precompute(problem, method, stream))
    whole, resumed = run_stages(*arguments), run_stages(*arguments, seconds=0)
    assert isinstance(resumed, bytes)
    while isinstance(resumed, bytes):
        resumed = run_stages(*arguments, checkpoint=resumed, seconds=0)
    for name in ("estimate", "std_error", "evaluations", "warnings", "tables"):
        np.testing.assert_equal(getattr(resumed, name), getattr(whole, name))


@pytest.mark.parametrize("name", ["os:system", "rarecore.util.clock:threading.Thread"])
def test_a_checkpoint_names_no_other_code(name):
    outline = np.frombuffer(json.dumps([name, ["dict", []]]).encode(), np.uint8)
    np.savez(file := io.BytesIO(), outline=outline)
    with pytest.raises(ValueError, match="cannot hold"):
        checkpoints.unpack(file.getvalue())
