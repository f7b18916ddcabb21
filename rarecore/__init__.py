"""Estimate probabilities too small for plain Monte Carlo, with honest error bars.

The names listed here and in `rarecore.models` are public. Submodules are not.
"""

from rarecore import models
from rarecore._version import __version__
from rarecore.auto.method import Auto
from rarecore.cautions import Caution
from rarecore.compiling import compiled
from rarecore.driver import estimate
from rarecore.errors import InputError, ModelError, RarecoreError
from rarecore.inputs.copula import GaussianCopula
from rarecore.inputs.density import Density
from rarecore.inputs.elliptical import Elliptical, StandardNormal
from rarecore.models.aircraft.zones import zone_size
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.adaptive_splitting import AdaptiveSplitting
from rarecore.paths.events import HittingEvent, TerminalEvent
from rarecore.paths.processes import Diffusion, MarkovChain
from rarecore.paths.splitting import Splitting
from rarecore.paths.weighted_redistribution import WeightedRedistribution
from rarecore.paths.weighted_splitting import WeightedSplitting
from rarecore.result import Result
from rarecore.targets import Quantile, TailDensity, TailMass
from rarecore.vectors.aloe import Aloe
from rarecore.vectors.aloe_splitting import AloeSplitting
from rarecore.vectors.directional import Directional
from rarecore.vectors.events import StaticEvent, UnionEvent
from rarecore.vectors.expectation import Expectation
from rarecore.vectors.half_spaces import HalfSpaceUnion
from rarecore.vectors.last_particle import LastParticle
from rarecore.vectors.lipschitz.bounds import LipschitzBounds
from rarecore.vectors.projected.importance import ProjectedImportance
from rarecore.vectors.subset_simulation import SubsetSimulation

__all__ = [
    "AdaptiveSplitting",
    "Aloe",
    "AloeSplitting",
    "Auto",
    "Caution",
    "Density",
    "Diffusion",
    "Directional",
    "Elliptical",
    "Expectation",
    "GaussianCopula",
    "HalfSpaceUnion",
    "HittingEvent",
    "InputError",
    "LastParticle",
    "LipschitzBounds",
    "MarkovChain",
    "ModelError",
    "MonteCarlo",
    "ProjectedImportance",
    "Quantile",
    "RarecoreError",
    "Result",
    "Splitting",
    "StandardNormal",
    "StaticEvent",
    "SubsetSimulation",
    "TailDensity",
    "TailMass",
    "TerminalEvent",
    "UnionEvent",
    "WeightedRedistribution",
    "WeightedSplitting",
    "__version__",
    "compiled",
    "estimate",
    "models",
    "zone_size",
]
