"""Estimators and their error bars, on plain arrays. Nothing here knows a problem or a method.

Read in this order:

- `intervals.py`: the kinds of `ErrorBar`, each an estimate with its confidence interval.
- `either_way.py`: the error bar of a probability whose failed calls are counted each way.
- `cautions.py`: the warnings that say why an error bar may be wrong.
- `moments.py`: the error bar of a mean of independent samples, as in importance sampling.
- `weight_tail.py`: how heavy the tail of importance weights is.
- `weight_summary.py`: the moments and that tail together, which is what a run keeps of its weights.
- `ratios.py`: the error bar of a function of several means, such as their ratio.
- `scrambling.py`: quasi-random points, and the error bar of a mean over them.
- `ancestry.py`: the error bar of a particle method, from a single run.
- `pooling.py`: one error bar from several independent runs.
- `tail_curve.py`: P(outcome >= level) at many levels, and quantiles, from weighted particles.
- `tail_counts.py`: the same from plain Monte Carlo.
- `resampling.py`: systematic resampling, and the choice of the next level or temperature.
- `weight_window.py`: the splitting of heavy paths, and the roulette of light ones.
- `covariance.py`: the directions in which a sample differs most from a standard normal.
- `rank_tests.py`: whether samples have one distribution.

It may import only `util`.
"""
