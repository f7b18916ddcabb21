"""One error bar from independent runs of different sizes."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rarecore.stats.intervals import Binomial, ErrorBar, LogStudent, Signed


def pooled(bars: Sequence[ErrorBar], sizes: Sequence[int], ceiling: float) -> ErrorBar:
    """Each weighs as its size. Weights from the errors would favour runs that found too little."""
    if len(bars) == 1:
        return bars[0]
    counts = [bar for bar in bars if isinstance(bar, Binomial)]
    if len(counts) == len(bars) and len({bar.log_factor for bar in counts}) == 1:
        hits, trials = sum(bar.hits for bar in counts), sum(bar.trials for bar in counts)
        return Binomial(hits, trials, counts[0].log_factor)
    if all(bar.log_estimate == -math.inf for bar in bars):
        return bars[-1]
    bar = Signed.total([_share(*pair, sum(sizes)) for pair in zip(bars, sizes, strict=True)])
    has_sign = any(isinstance(part, Signed) and part.mean for part in bars)
    return bar if has_sign else bar.on_log_scale(ceiling)


def _share(bar: ErrorBar, size: int, total: int) -> Signed:
    if bar.log_estimate == -math.inf:
        return Signed(0.0, 0.0, -math.inf)
    if not isinstance(bar, Signed):
        freedom = bar.freedom if isinstance(bar, LogStudent) else math.inf
        bar = Signed(1.0, bar.relative_error, bar.log_estimate, freedom)
    return replace(bar, log_unit=bar.log_unit + math.log(size / total))
