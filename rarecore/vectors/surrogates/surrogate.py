"""The surrogate of an event: a Gaussian process for each of its scores.

A call's *margin* is its height less the threshold, and is at least 0 where a score fails.
A point's *index* is the predicted margin over its standard deviation. By the surrogate, the point
lies in the event with the probability Phi(index).
"""

from dataclasses import dataclass

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.vectors.surrogates.gaussian_process import GaussianProcess
from rarecore.vectors.surrogates.kernels import Points
from rarecore.vectors.surrogates.likelihood import Hyperparameters, fit_hyperparameters
from rarecore.vectors.surrogates.scores import Scores

# Derived: a heavy-tailed input is cut off at this multiple of the greatest that was called, so that
# its square cannot overflow.
_MAX_SCALED_INPUT = 1e100
# Tuned: a surprise lies this many deviations above its prediction, and this share of the way from
# there to the event. Without the second, rounding would surprise a surrogate that is exact.
_SURPRISING_RESIDUAL = 3.0
SURPRISING_SHARE = 0.15


@dataclass(frozen=True)
class Calls:
    """The calls of the true model so far.

    Attributes:
        latent: A row for each point.
        margins: A row for each point, and a column for each score. They may be infinite.
    """

    latent: Floats
    margins: Floats

    def __len__(self) -> int:
        return len(self.latent)

    def __add__(self, other: "Calls") -> "Calls":
        return Calls(np.r_[self.latent, other.latent], np.r_[self.margins, other.margins])


@dataclass(frozen=True)
class SurrogateFit:
    """What a surrogate keeps from one round to the next, so that it need not be fitted in each.

    Attributes:
        hyperparameters: Those of each score's process.
        input_centres: What is subtracted from each input.
        input_scales: What it is then divided by.
        n_calls: The number of points that they were fitted to.
    """

    hyperparameters: tuple[Hyperparameters, ...]
    input_centres: Floats
    input_scales: Floats
    n_calls: int

    @staticmethod
    def of(
        inputs: Inputs, calls: Calls, previous: "SurrogateFit | None", restarts: bool
    ) -> "SurrogateFit":
        """Fit each score's hyperparameters, starting from the previous fit."""
        x = inputs.from_latent(calls.latent)
        centres = np.median(x, axis=0)
        scales = abs(x - centres).max(axis=0)
        scales[scales == 0] = 1
        points = Points(calls.latent, (x - centres) / scales)
        starts = previous.hyperparameters if previous else [None] * calls.margins.shape[1]
        fitted = [
            fit_hyperparameters(points, _regularise(margins, margins), start, restarts)
            for margins, start in zip(calls.margins.T, starts, strict=True)
        ]
        return SurrogateFit(tuple(fitted), centres, scales, len(calls))

    def covers(self, calls: Calls) -> bool:
        """Return whether the warps are defined at all these calls' margins."""
        pairs = zip(self.hyperparameters, calls.margins.T, strict=True)
        return all(fitted.warp.covers(_regularise(margins, margins)) for fitted, margins in pairs)


class Surrogate:
    """The processes of all the scores, given the calls.

    Args:
        scores: The event.
        calls: The data.
        fit: The hyperparameters.
        inflation: A factor on every predicted standard deviation.
    """

    def __init__(self, scores: Scores, calls: Calls, fit: SurrogateFit, inflation: float) -> None:
        self.scores = scores
        self._inputs = scores.event.distribution
        self._fit = fit
        self.calls = calls
        self.inflation = inflation
        points = self._points(calls.latent)
        self._processes = [
            GaussianProcess(points, _regularise(margins, margins), fitted)
            for margins, fitted in zip(calls.margins.T, fit.hyperparameters, strict=True)
        ]
        # A typical warped margin of each score, by which unlike scores can be compared
        self.units = abs(self.predict(calls.latent)[0]).mean(axis=1, keepdims=True)

    def predict(self, latent: Floats) -> tuple[Floats, Floats]:
        """Return the warped margins' means and standard deviations, with a row for each score."""
        points = self._points(latent)
        means, deviations = np.swapaxes([each.predict(points) for each in self._processes], 0, 1)
        return means, self.inflation * deviations

    def indices(self, latent: Floats) -> tuple[Floats, Integers]:
        """Return each point's deciding index, and the score that has it."""
        means, deviations = self.predict(latent)
        return self._decide(means / deviations)

    def _decide(self, indices: Floats) -> tuple[Floats, Integers]:
        """Return the deciding index in each column, and its row."""
        deciding = self.scores.combine(indices.T)
        return deciding, (indices == deciding).argmax(axis=0)

    def correlations(self, latent: Floats, scores: Integers) -> Floats:
        """Return the posterior correlation of each pair of points, by the given score of each."""
        points = self._points(latent)
        correlations = np.zeros((len(latent), len(latent)))
        for score in np.unique(scores):
            rows = np.flatnonzero(scores == score)
            correlations[np.ix_(rows, rows)] = self._processes[score].correlations(
                points.select(rows)
            )
        return correlations

    def residuals(self, new: Calls) -> Floats:
        """Return how far each new call lies above its prediction, in standard deviations.

        The score that counts is the one which was, or was predicted to be, nearest to the event.
        """
        means, deviations = self.predict(new.latent)
        columns = zip(self._processes, new.margins.T, self.calls.margins.T, strict=True)
        warped = np.array(
            [each.warp(_regularise(margins, known)) for each, margins, known in columns]
        )
        scores = self._decide(np.maximum(means, warped) / deviations)[1]
        return ((warped - means) / deviations)[scores, np.arange(len(new))]

    def outliers(self, share: float) -> Floats:
        """Return the called points that would have surprised a surrogate of all the other calls."""
        flags = [
            is_surprise(p.left_out_indices, p.left_out_residuals, share) for p in self._processes
        ]
        return self.calls.latent[np.any(flags, axis=0)]

    def _points(self, latent: Floats) -> Points:
        """Return the points in both of the forms that the processes take."""
        x = (self._inputs.from_latent(latent) - self._fit.input_centres) / self._fit.input_scales
        return Points(latent, np.clip(x, -_MAX_SCALED_INPUT, _MAX_SCALED_INPUT))


def is_surprise(indices: Floats, residuals: Floats, share: float) -> Flags:
    """Return whether each call was held to be safe, and came that share of the way to the event.

    That is how another way to fail first shows.
    """
    min_residuals = np.maximum(-share * indices, _SURPRISING_RESIDUAL)
    return (indices < -_SURPRISING_RESIDUAL) & (residuals > min_residuals)


def _regularise(margins: Floats, known: Floats) -> Floats:
    """Return margins with the same signs that are finite and not 0, in the units of `known` ones.

    An infinite margin becomes the greatest known one of its sign. A margin of 0, which a count or
    an indicator often has, lies in the event. It becomes half of the least step that was seen,
    since a process that predicted 0 would give it only the probability 1/2.
    """
    finite = known[np.isfinite(known) & (known != 0)]
    if not len(finite):
        return np.where(margins >= 0, 1.0, -1.0)
    typical = float(np.median(abs(finite)))
    step = abs(finite).min()
    low = finite.min(initial=-typical)
    high = finite.max(initial=typical)
    return np.where(margins == 0, step / 2, np.nan_to_num(margins, posinf=high, neginf=low))
