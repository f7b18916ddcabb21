"""One error bar from independent runs of different sizes."""

import math
from collections.abc import Sequence

import numpy as np

from rarecore.intervals import Binomial, ErrorBar, LogStudent, Signed


def pooled(bars: Sequence[ErrorBar], sizes: Sequence[int], ceiling: float) -> ErrorBar:
    """Each weighs as its size. Weights from the errors would favour runs that found too little."""
    if len(bars) == 1:
        return bars[0]
    counts = [bar for bar in bars if isinstance(bar, Binomial)]
    if len(counts) == len(bars) and len({bar.log_factor for bar in counts}) == 1:
        hits, trials = sum(bar.hits for bar in counts), sum(bar.trials for bar in counts)
        return Binomial(hits, trials, counts[0].log_factor)
    parts = list(map(_signed, bars))
    log_unit = max(part.log_unit for part in parts)
    if log_unit == -math.inf:
        return bars[-1]
    weights = np.array(sizes) / sum(sizes) * np.exp([part.log_unit - log_unit for part in parts])
    variances = (weights * [part.error for part in parts]) ** 2
    doubt = float((variances**2 / [part.freedom for part in parts]).sum())  # Satterthwaite's
    variance, mean = float(variances.sum()), float(weights @ [part.mean for part in parts])
    bar = Signed(mean, math.sqrt(variance), log_unit, variance**2 / doubt if doubt else math.inf)
    has_sign = any(isinstance(part, Signed) and part.mean for part in bars)
    return bar if has_sign else bar.on_log_scale(ceiling)


def _signed(bar: ErrorBar) -> Signed:
    if isinstance(bar, Signed) and bar.error < math.inf:
        return bar
    if bar.log_estimate == -math.inf:
        return Signed(0.0, 0.0, -math.inf)
    freedom = bar.freedom if isinstance(bar, LogStudent) else math.inf
    return Signed(1.0, bar.relative_error, bar.log_estimate, freedom)
