"""Every model on random vectors against its true value, by each method that is meant for it."""

from _report import finish, study, target

import rarecore as rc
from rarecore import models

SPLITTING = [rc.SubsetSimulation(), rc.LastParticle()]
EXACT = [rc.Aloe(), rc.Directional()]
PLAIN = [rc.MonteCarlo()]
EACH = [rc.AloeSplitting(particles=200)]

ROWS = [
    ("linear", {"threshold": 3}, 1.349898e-3, SPLITTING + PLAIN),
    ("linear", {"threshold": 5}, 2.866516e-7, SPLITTING),
    ("linear", {"threshold": 9}, 1.128588e-19, SPLITTING),
    ("four_branch", {"margin": 0}, 2.222795e-3, SPLITTING + PLAIN),
    ("four_branch", {"margin": 2}, 3.629936e-7, SPLITTING),
    ("polygon", {"radius": 3}, 1.110773e-2, EXACT + SPLITTING + PLAIN + EACH),
    ("polygon", {"radius": 6}, 1.522302e-8, EXACT + SPLITTING + EACH),
    ("polygon", {"radius": 30}, 3.652116e-196, [*EXACT, rc.LastParticle()]),
    ("polygon", {"sides": 6}, 5.917190e-9, EXACT + SPLITTING + EACH),
    ("polygon", {"df": 5, "radius": 6}, 5.193273e-3, EXACT + SPLITTING + PLAIN + EACH),
    ("polygon", {"df": 5, "radius": 30}, 2.268695e-6, EXACT + SPLITTING + EACH),
    ("parabolas", {"offset": 4}, 1.622890e-4, SPLITTING + PLAIN + EACH),
    ("parabolas", {"offset": 5}, 1.345611e-6, SPLITTING + EACH),
]

for name, arguments, truth, methods in ROWS:
    problem = getattr(models, name)(**arguments)
    for method in methods:
        slow = method in EACH and getattr(problem, "n_events", 0) > 100
        runs = 200 if method in EXACT else 10 if slow else 30
        # The true values have seven digits.
        study(f"{name} {arguments}, {method.name}", problem, method, truth, 3e-7, runs)
# Beyond its reach: too few families last through 195 levels. Its runs must say so.
polygon, subset = models.polygon(radius=30), rc.SubsetSimulation()
quiet = sum(not rc.estimate(polygon, subset, rng=seed).warnings for seed in range(30))
target("subset simulation at 1e-196: runs without a warning", quiet, 0)
finish()
