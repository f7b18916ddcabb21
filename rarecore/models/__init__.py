"""Built-in models: functions that return a problem. A study file names them in `use`."""

from rarecore.models.aircraft.conflict import aircraft_conflict
from rarecore.models.aircraft.separation import aircraft_separation
from rarecore.models.asian_option import asian_option
from rarecore.models.banana import banana
from rarecore.models.brownian_bridge import brownian_bridge
from rarecore.models.credit_portfolio import credit_portfolio
from rarecore.models.drifted_brownian import drifted_brownian
from rarecore.models.four_branch import four_branch
from rarecore.models.gaussian_walk import gaussian_walk
from rarecore.models.linear import linear
from rarecore.models.lipschitz_toy import lipschitz_toy
from rarecore.models.optical_fibre import optical_fibre
from rarecore.models.parabolas import parabolas
from rarecore.models.polygon import polygon
from rarecore.models.portfolio_loss import portfolio_loss
from rarecore.models.quadratic import quadratic
from rarecore.models.random_half_spaces import random_half_spaces
from rarecore.models.tandem_queue import tandem_queue

__all__ = [
    "aircraft_conflict",
    "aircraft_separation",
    "asian_option",
    "banana",
    "brownian_bridge",
    "credit_portfolio",
    "drifted_brownian",
    "four_branch",
    "gaussian_walk",
    "linear",
    "lipschitz_toy",
    "optical_fibre",
    "parabolas",
    "polygon",
    "portfolio_loss",
    "quadratic",
    "random_half_spaces",
    "tandem_queue",
]
