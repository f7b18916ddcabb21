"""Particles that stay with a map give the bits of particles that do not, and little comes back."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import rarecore as rc
from pipelines.cluster.serialize import PackedBatches
from rarecore.core import run as runs
from rarecore.driver import run_stages
from rarecore.paths.redistribution.learned import LearnedRedistribution
from rarecore.paths.smc import propagation
from rarecore.util.streams import Stream


@dataclass(frozen=True, eq=False)
class Token:
    index: int
    rows: np.ndarray | None = None

    def __getitem__(self, rows):
        return Token(self.index, rows)


class Keeper:
    """A map that keeps values in a list, and counts the bytes of all else that comes and goes."""

    def __init__(self, problem):
        self.problem, self.values, self.n_bytes = problem, [], 0

    def __call__(self, function, batches):
        return self.send([function(self.problem, batch) for batch in self.send(batches)])

    def keeping(self, function, batches):
        values, outputs = zip(*(function(self.problem, b) for b in self.send(batches)), strict=True)
        tokens = map(Token, range(len(self.values), len(self.values) + len(values)))
        self.values += values
        return list(zip(tokens, self.send(outputs), strict=True))

    def send(self, value):
        packed = PackedBatches.pack(
            value, lambda v: (v.index, v.rows) if isinstance(v, Token) else None
        )
        self.n_bytes += len(pickle.dumps(packed))
        return packed.unpack(lambda at: self.values[at[0]][slice(None) if at[1] is None else at[1]])


def first(x, t):
    return x[:, 0]


def walk(x, t, rng):
    return x + rng.standard_normal(x.shape)


def guided(threshold):
    event = rc.HittingEvent(CHAIN, first, threshold, 10, importance=lambda x, t: x[:, 0] - t / 4)
    event._set(for_threshold=guided)
    return event


CHAIN = rc.MarkovChain(0.0, walk)
HIT = rc.HittingEvent(CHAIN, first, 10.0, horizon=10)
END = rc.TerminalEvent(rc.MarkovChain(lambda n, rng: rng.random((n, 2)), walk), first, 9.0, 10)
FLAT = rc.HittingEvent(CHAIN, first, 8.0, 10, importance=lambda x, t: np.minimum(x[:, 0], 1))
QUEUE = rc.JumpProcess(0, [1, -1], lambda x, t: np.column_stack([0.3 + 0 * t, x[:, 0] > 0]))
JUMPS = rc.HittingEvent(QUEUE, first, 7, horizon=10.0)
QUANTILE = rc.Quantile(probability=1e-3)
SIZE = 1000
RUNS = {
    "tail curve": (HIT, rc.AdaptiveSplitting(particles=SIZE), None),
    "terminal": (END, rc.AdaptiveSplitting(particles=SIZE), None),
    "sample paths": (HIT, rc.AdaptiveSplitting(particles=SIZE, event_samples=3), None),
    "quantile": (HIT, rc.AdaptiveSplitting(particles=SIZE), QUANTILE),
    "guided quantile": (guided(9.0), rc.AdaptiveSplitting(particles=SIZE), QUANTILE),
    "band": (HIT, rc.Splitting(particles=SIZE, levels=[3, 6]), rc.TailDensity(width=1)),
    "extinct": (guided(90.0), rc.Splitting(particles=SIZE, levels=[2, 50]), None),
    "plateau": (FLAT, rc.AdaptiveSplitting(particles=2 * SIZE), None),
    "by time": (HIT, rc.WeightedSplitting(particles=SIZE), None),
    "by state": (
        END,
        rc.WeightedSplitting(particles=SIZE, weight=lambda x, t: 1 + x[:, 1] ** 2),
        None,
    ),
    "jumps": (JUMPS, rc.WeightedSplitting(particles=SIZE), None),
    "redistribution": (HIT, rc.WeightedRedistribution(particles=SIZE), None),
    "learned": (END, LearnedRedistribution(particles=SIZE), None),
}


@pytest.mark.parametrize("name", RUNS)
def test_kept_particles_change_no_bit_even_across_checkpoints(name, monkeypatch):
    monkeypatch.setattr(runs, "BATCH_SIZE", 350)
    monkeypatch.setattr(propagation, "MIN_KEPT_PARTICLES", 1)
    problem, method, target = RUNS[name]
    stream, keeper = Stream.from_seed(1), Keeper(problem)
    here = run_stages(problem, method, stream, None, target)
    kept = run_stages(problem, method, stream, keeper, target)
    assert keeper.values
    resumed = None
    while not isinstance(resumed, rc.Result):
        resumed = run_stages(problem, method, stream, keeper, target, None, None, resumed, 0)
    for field in ("estimate", "std_error", "evaluations", "warnings", "tables"):
        np.testing.assert_equal(getattr(kept, field), getattr(here, field))
        np.testing.assert_equal(getattr(resumed, field), getattr(here, field))
    assert name != "plateau" or rc.Caution.FLAT_GUIDE in kept.warnings


@pytest.mark.parametrize(
    "method",
    [
        rc.AdaptiveSplitting(particles=40_000),
        rc.WeightedSplitting(particles=40_000),
        rc.WeightedRedistribution(particles=40_000, alpha=1.0),
    ],
    ids=lambda method: method.name,
)
def test_the_traffic_is_less_than_two_numbers_for_a_particle_and_a_stage(method):
    event = rc.HittingEvent(rc.MarkovChain([0.0, 0.0, 0.0], walk), first, 10.0, horizon=10)
    keeper = Keeper(event)
    result = run_stages(event, method, Stream.from_seed(1), keeper)
    assert keeper.n_bytes < 16 * method.particles * len(result.tables["stages"]["level"])
