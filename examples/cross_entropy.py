from dataclasses import dataclass

import numpy as np

import rarecore as rc


@dataclass(frozen=True)
class State:
    mean: np.ndarray  # Of the proposal
    stage: int = 0
    weights: np.ndarray | None = None  # Of the last stage's samples in the event
    done: bool = False


def draw(event, batch, mean):
    u = mean + batch.stream.generator().standard_normal((batch.size, len(mean)))
    return u, event.heights(u), np.exp(mean @ mean / 2 - u @ mean)


@dataclass(frozen=True, kw_only=True)
class CrossEntropy(rc.Method):  # Importance sampling, with a mean that is fitted in stages
    samples: int = 10_000
    stages: int = 6
    supported_problems = (rc.StaticEvent,)

    def init(self, run):
        return State(mean=np.zeros(run.problem.normal_dimension))

    def step(self, run, state):
        parts = run.map_batches(draw, self.samples, run.stream.child(state.stage), state.mean)
        u, heights, ratios = map(np.concatenate, zip(*parts, strict=True))
        hit, stage = heights >= run.problem.signed_threshold, state.stage + 1
        best = hit | (heights >= np.quantile(heights, 0.9))
        return State(np.average(u[best], 0, ratios[best]), stage, ratios[hit], stage >= self.stages)

    def finalize(self, run, state):
        calls = self.stages * self.samples
        return run.sample_mean(state.weights, samples=self.samples, evaluations=calls)
