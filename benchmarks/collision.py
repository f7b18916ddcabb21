"""The collision model: closed forms, plain Monte Carlo on drawn plans, and plans of your own.

    python benchmarks/collision.py [plan.csv ...]

Each plan that is named must reach 5% in a million evaluations, and agree with the sum over its
pairs, each of which is estimated as a plan of its own.
"""

import math
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from _coverage import Coverage
from _report import finish, remark, target, verdict

import rarecore as rc
from rarecore.models import aircraft_collision
from rarecore.models.aircraft.collision import Collision
from rarecore.models.aircraft.navigation import NavigationErrors
from rarecore.models.aircraft.plan import Flight

EAST = "aircraft,time,x,y,altitude A,0,-240,0,35000 A,60,240,0,35000 "
OPPOSITE = EAST + "B,0,240,30,35000 B,60,-240,30,35000"
ABOVE = EAST + "B,0,240,0,36000 B,60,-240,0,36000"
CROSSING = EAST + "B,0,0,-252,35000 B,60,0,228,35000"
CLOSED_FORMS = [
    ("opposite", OPPOSITE, {}, 2.43993e-11),
    ("opposite, gross", OPPOSITE, {"gross_share": 1e-5}, 3.92964e-9),
    ("above", ABOVE, {"horizontal_error": 1}, 7.57173e-10),
    ("crossing", CROSSING, {"horizontal_error": 1}, 1.88028e-14),
    ("crossing, gross", CROSSING, {"horizontal_error": 1, "gross_share": 1e-5}, 1.00471e-8),
]
RUNS = 200
DRAWN_PLANS = 100


def closed_forms(folder: Path) -> None:
    """Run `auto` to 2% many times on each encounter whose risk has a formula."""
    for name, rows, arguments, truth in CLOSED_FORMS:
        path = folder / "plan.csv"
        path.write_text("\n".join(rows.split()))
        problem = aircraft_collision(path, **arguments)
        method = rc.Auto(relative_error=0.02)
        results = [rc.estimate(problem, method, rng=seed) for seed in range(RUNS)]
        found = Coverage.of(results, truth, 0.0)
        print(f"{name}: {found}; {np.mean([r.evaluations for r in results]):.0f} evaluations")
        error = found.ratios.std(ddof=1) / math.sqrt(RUNS)
        target(f"{name}: standard errors of the mean", abs(found.ratios.mean() - 1) / error, 4)
        verdict(f"{name}: no run warns", not any(result.warnings for result in results))


def drawn_flights(rng: np.random.Generator) -> list[Flight]:
    """Return flights that turn and climb near one point. Some fly beside or behind another."""
    flights: list[Flight] = []
    for index in range(rng.integers(2, 7)):
        if flights and rng.random() < 0.3:
            offset = rng.normal(0, [4, 4, 300])
            flights.append(Flight(str(index), flights[-1].times, flights[-1].points + offset))
            continue
        steps = rng.uniform(0.2, 3, rng.integers(1, 8))
        angles = rng.uniform(0, 2 * math.pi) + np.cumsum(rng.normal(0, 0.4, len(steps)))
        climbs = rng.normal(0, 800, len(steps)) * (rng.random(len(steps)) < 0.4)
        velocities = np.column_stack([8 * np.cos(angles), 8 * np.sin(angles), climbs])
        points = np.cumsum([np.zeros(3), *(velocities * steps[:, np.newaxis])], axis=0)
        times = np.cumsum([0, *steps])
        points += rng.normal(0, [4, 4, 300]) - points.mean(axis=0)
        flights.append(Flight(str(index), times - times.mean() + rng.normal(0, 0.5), points))
    return flights


def drawn_errors(rng: np.random.Generator, least: float) -> NavigationErrors:
    """Return a law whose two ordinary sizes are between `least` and 1 of 10 nmi and 600 feet."""
    horizontal, vertical = [10, 600] * least ** rng.random(2)
    tails = str(rng.choice(["laplace", "gaussian"]))
    return NavigationErrors.containing(tails, horizontal, vertical, rng.choice([0, 1e-5, 0.1]), 30)


def large_aircraft() -> None:
    """Compare ALOE with plain Monte Carlo, where aircraft are so large that it has hits."""
    distances = []
    for seed in range(DRAWN_PLANS):
        rng = np.random.default_rng(seed)
        size = rng.uniform([0.3, 100], [2, 400])
        problem = Collision(drawn_flights(rng), drawn_errors(rng, 0.3), *size)
        plain = rc.estimate(problem, rc.MonteCarlo(samples=100_000), rng=rng)
        if plain.estimate and not plain.warnings:
            found = rc.estimate(problem, rc.Aloe(samples=20_000), rng=rng)
            error = math.hypot(found.std_error, plain.std_error)
            distances.append((found.estimate - plain.estimate) / error)
    summarise("large aircraft, against plain Monte Carlo", distances)


def real_aircraft() -> None:
    """Compare `auto` with a far larger run, for errors down to a thousandth of the usual ones."""
    distances, costs, n_warned = [], [], 0
    for seed in range(DRAWN_PLANS):
        rng = np.random.default_rng(seed)
        problem = Collision(drawn_flights(rng), drawn_errors(rng, 1e-3), 0.032, 55)
        if problem.is_impossible:
            continue
        found = rc.estimate(problem, rc.Auto(max_evaluations=10**6), rng=rng)
        larger = rc.estimate(problem, rc.Aloe(samples=100_000), rng=rng)
        costs.append(found.evaluations)
        if found.warnings:
            n_warned += 1
        else:
            error = math.hypot(found.relative_error, larger.relative_error)
            distances.append((found.log_estimate - larger.log_estimate) / error)
    print(f"{n_warned} of {len(costs)} warn; evaluations: median {np.median(costs):.0f}, ", end="")
    print(f"at most {max(costs)}")
    summarise("real aircraft, against a larger run", distances)


def summarise(name: str, distances: list[float]) -> None:
    """Check that distances in standard errors look like standard normals."""
    print(f"{name}: {len(distances)} plans, {np.mean(np.abs(distances) < 1.96):.0%} within 1.96")
    target(f"{name}: the greatest distance", np.abs(distances).max(), 4)
    target(f"{name}: their mean, in errors", abs(np.sum(distances)) / len(distances) ** 0.5, 4)


def own_plan(path: Path, **arguments: float) -> None:
    """Compare a whole plan with the sum over its pairs, none of which is then pruned."""
    started = time.process_time()
    problem = aircraft_collision(path, **arguments)
    whole = rc.estimate(problem, rng=0)
    seconds = time.process_time() - started
    name = f"{path.name} {arguments}"
    risk = whole.tables["traffic"]["risk_per_flight_hour"]
    print(f"{name}: {whole}; {problem.n_events} pairs; {risk:.2e} an hour; {seconds:.1f} s")
    reached = whole.relative_error <= 0.05 and whole.evaluations <= 10**6 and not whole.warnings
    remark(f"{name}: 5% in a million evaluations, with no warning", reached)

    total = variance = 0.0
    for seed, pair in enumerate(problem.pairs.aircraft, start=1):
        alone = Collision([problem.pairs.flights[i] for i in pair], problem.errors, *problem.size)
        result = rc.estimate(alone, rc.Aloe(samples=5000), rng=seed)
        total += result.estimate
        variance += result.std_error**2
    print(f"{name}: its pairs sum to {total:.4g} ± {math.sqrt(variance):.2g}")
    distance = abs(whole.estimate - total) / math.sqrt(variance + whole.std_error**2)
    target(f"{name}: standard errors from that sum", distance, 4)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for plan in sys.argv[1:]:
        own_plan(Path(plan))
        own_plan(Path(plan), horizontal_error=1, gross_share=1e-5)
    if not sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            closed_forms(Path(folder))
        large_aircraft()
        real_aircraft()
    finish()
