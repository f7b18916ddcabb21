"""The mean time for dX = (X - X^3) dt + noise dW to go from -1 to 0.5, by default `auto`.

Each run is held against the exact value for its Euler step, and those values against the one in
continuous time, as the step shrinks.
"""

import math

import numpy as np
from _kernels import gaussian_mean_steps
from _report import aim, finish, target, verdict
from scipy import integrate

import rarecore as rc
from rarecore.paths.simulation.particles import OVERSHOOT

START, THRESHOLD, LOWEST = -1.0, 0.5, -2.0
STEP, RUNS = 0.01, 3


def problem(noise, dt):
    process = rc.Diffusion(START, lambda x, t: x - x * x * x, noise, dt)
    return rc.MeanHittingTime(process, lambda x, t: x[:, 0], THRESHOLD)


def euler_time(noise, dt):
    """The exact mean time of the Euler scheme, with the correction for crossings between steps."""
    deviation = noise * math.sqrt(dt)
    threshold = THRESHOLD - OVERSHOOT * deviation
    return dt * gaussian_mean_steps(
        lambda x: x + (x - x**3) * dt, deviation, START, LOWEST, threshold
    )


def continuous_time(noise):
    """The mean time of the diffusion itself, by the double integral of its backward equation."""
    x = np.linspace(LOWEST, THRESHOLD, 100_001)
    exponent = 2 * (x**4 / 4 - x**2 / 2) / noise**2
    inner = integrate.cumulative_trapezoid(np.exp(-exponent), x, initial=0)
    return 2 / noise**2 * integrate.trapezoid((np.exp(exponent) * inner)[x >= START], x[x >= START])


def main():
    for noise in (0.25, 0.15):
        limit = continuous_time(noise)
        exact = {dt: euler_time(noise, dt) for dt in (0.16, 0.04, STEP, 0.0025)}
        gaps = [abs(value / limit - 1) for value in exact.values()]
        values = ", ".join(f"{value:.6g} at dt={dt}" for dt, value in exact.items())
        verdict(f"noise {noise}: {values} approach {limit:.6g}", gaps == sorted(gaps)[::-1])
        target(f"noise {noise}: the gap at the least step", gaps[-1], 0.01)
        for seed in range(RUNS):
            result = rc.estimate(problem(noise, STEP), rng=seed)
            name = f"noise {noise}, seed {seed}"
            print(f"{name}: {result}; {result.cpu_seconds:.1f} s")
            distance = abs(result.estimate - exact[STEP]) / result.std_error
            target(f"{name}: standard errors", distance, 4)
            aim(f"{name}: relative error", result.relative_error, 0.05)
            aim(f"{name}: steps", result.evaluations, 3e8)
            verdict(f"{name}: no warning", not result.warnings)
    finish()


if __name__ == "__main__":
    main()
