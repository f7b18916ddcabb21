"""The default plan against a separate simulation, and the precision of one small run."""

from _report import aim, finish, study

import rarecore as rc

# Separation: the true value, its relative error, and the most that one run may vary.
CASES = {10: (2.21e-3, 0.007, 0.15), 5: (4.92e-6, 0.01, 0.20), 1.25: (9.85e-9, 0.014, 0.25)}

if __name__ == "__main__":
    for separation, (truth, truth_error, at_most) in CASES.items():
        problem = rc.models.aircraft_separation(separation=separation)
        name = f"{separation} nmi"
        spread = study(name, problem, rc.AdaptiveSplitting(particles=1000), truth, truth_error)
        aim(f"{name}: relative standard deviation", spread, at_most)
    finish()
