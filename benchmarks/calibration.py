"""Do the error bars hold? 200 runs of each method, at its defaults, on each model it is meant for.

Arguments keep the rows whose name has one of them, such as `auto` or `polygon`.
"""

import sys

import numpy as np
from _coverage import Coverage
from _references import NAMED
from _report import finish, verdict

import rarecore as rc

RUNS = 200
AUTO, PLAIN = ["auto"], ["monte_carlo"]
LEVELS, TIMED = ["adaptive_splitting", "weighted_splitting"], ["weighted_redistribution"]
CHAINS, PROJECTED = ["subset_simulation", "last_particle"], ["projected_importance"]
STEERED = ["path_importance"]
PLANES, EACH = ["aloe", "directional"], ["aloe_splitting"]

MEANT_FOR = {
    "linear threshold=3": PLAIN,
    "linear threshold=5": AUTO + CHAINS + PROJECTED,
    "quadratic": AUTO + PLAIN + CHAINS + PROJECTED,
    "banana": AUTO + PROJECTED,
    "portfolio_loss defaults=26": AUTO + CHAINS + PROJECTED,
    "asian_option": AUTO + PLAIN + PROJECTED,
    "four_branch margin=0": AUTO + PLAIN + CHAINS,
    "four_branch margin=2": AUTO + CHAINS,
    "polygon radius=6": AUTO + PLANES + CHAINS,
    "polygon radius=30": AUTO + PLANES,
    "polygon sides=6": AUTO + PLANES + CHAINS + EACH,
    "polygon df=5 radius=30": AUTO + PLANES + CHAINS,
    "parabolas offset=5": AUTO + CHAINS + EACH,
    "random_half_spaces log10_union_bound=-60": [*AUTO, "aloe"],
    "lipschitz_toy": [*AUTO, *PLAIN, *CHAINS, *PROJECTED, "lipschitz_bounds"],
    "gaussian_walk threshold=20": AUTO + LEVELS + TIMED + STEERED,
    "optical_fibre threshold=6": AUTO + LEVELS + TIMED,
    "tandem_queue capacity=12": AUTO + LEVELS + STEERED,
    "drifted_brownian threshold=5": [*AUTO, *LEVELS, *TIMED, "splitting"],
    "brownian_bridge dt=0.01 threshold=2": PLAIN,
    "brownian_bridge dt=0.01 threshold=3": AUTO + LEVELS + TIMED,
    "aircraft_separation separation=5": AUTO + LEVELS,
    "aircraft_conflict zone=3": AUTO + LEVELS,
    "credit_portfolio firm_volatility=1 defaults=40": AUTO + LEVELS + TIMED,
}
# Its levels have no default. These divide drifted_brownian's way to 5 evenly.
REQUIRED = {"splitting": {"levels": np.linspace(0, 5, 16)[1:-1].tolist()}}

SET_TO_FAIL = [
    ("drifted_brownian threshold=9", rc.AdaptiveSplitting(particles=50)),
    ("drifted_brownian threshold=9", rc.AdaptiveSplitting(particles=50, importance="score")),
    ("tandem_queue capacity=12", rc.WeightedSplitting(particles=50)),
    ("gaussian_walk threshold=20", rc.WeightedRedistribution(particles=50)),
    ("linear threshold=5", rc.SubsetSimulation(particles=50)),
    ("four_branch margin=2", rc.SubsetSimulation(particles=50)),
    ("four_branch margin=2", rc.LastParticle(particles=50)),
    ("polygon sides=6", rc.AloeSplitting(particles=50)),
    ("linear threshold=3", rc.ProjectedImportance(covariance="full", pilot=500, samples=2000)),
    ("quadratic", rc.ProjectedImportance(covariance="full", pilot=500, samples=2000)),
    ("random_half_spaces log10_union_bound=-60", rc.Directional()),
]


def row(name, method, set_to_fail=False):
    title, reference = f"{name}, {method.name}{', set to fail' * set_to_fail}", NAMED[name]
    if any(word in title for word in sys.argv[1:] or [""]):
        results = [rc.estimate(reference.problem, method, rng=seed) for seed in range(RUNS)]
        found = Coverage.of(results, reference.truth, reference.error)
        seconds = np.mean([result.cpu_seconds for result in results])
        holds = found.is_honest if set_to_fail else found.is_calibrated
        verdict(f"{title}: {found}; {seconds:.2f} s a run", holds)


if __name__ == "__main__":
    for name, method in SET_TO_FAIL:
        row(name, method, set_to_fail=True)
    for name, methods in MEANT_FOR.items():
        for method in methods:
            kind = getattr(rc, method.title().replace("_", ""))
            row(name, kind(**REQUIRED.get(method, {})))
    finish()
