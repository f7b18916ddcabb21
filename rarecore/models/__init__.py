"""Built-in models: functions that return a problem. A study file names them in `use`.

`paths/` and `vectors/` hold one model in each file, and `aircraft/` the three of air traffic. A
model may import the problems, the processes and the inputs, but never a method.
"""

from rarecore.models.aircraft.collision import aircraft_collision
from rarecore.models.aircraft.conflict import aircraft_conflict
from rarecore.models.aircraft.separation import aircraft_separation
from rarecore.models.paths.brownian_bridge import brownian_bridge
from rarecore.models.paths.credit_portfolio import credit_portfolio
from rarecore.models.paths.double_well import double_well
from rarecore.models.paths.drifted_brownian import drifted_brownian
from rarecore.models.paths.futile_cycle import futile_cycle
from rarecore.models.paths.gaussian_walk import gaussian_walk
from rarecore.models.paths.optical_fibre import optical_fibre
from rarecore.models.paths.repairable_system import repairable_system
from rarecore.models.paths.tandem_queue import tandem_queue
from rarecore.models.vectors.asian_option import asian_option
from rarecore.models.vectors.banana import banana
from rarecore.models.vectors.four_branch import four_branch
from rarecore.models.vectors.linear import linear
from rarecore.models.vectors.lipschitz_toy import lipschitz_toy
from rarecore.models.vectors.parabolas import parabolas
from rarecore.models.vectors.polygon import polygon
from rarecore.models.vectors.portfolio_loss import portfolio_loss
from rarecore.models.vectors.quadratic import quadratic
from rarecore.models.vectors.random_half_spaces import random_half_spaces

__all__ = [
    "aircraft_collision",
    "aircraft_conflict",
    "aircraft_separation",
    "asian_option",
    "banana",
    "brownian_bridge",
    "credit_portfolio",
    "double_well",
    "drifted_brownian",
    "four_branch",
    "futile_cycle",
    "gaussian_walk",
    "linear",
    "lipschitz_toy",
    "optical_fibre",
    "parabolas",
    "polygon",
    "portfolio_loss",
    "quadratic",
    "random_half_spaces",
    "repairable_system",
    "tandem_queue",
]
