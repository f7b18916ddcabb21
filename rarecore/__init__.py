"""Estimate probabilities too small for plain Monte Carlo, with honest error bars.

The names listed here and in `rarecore.models` are public. Submodules are not.
"""

from rarecore import models
from rarecore._version import __version__
from rarecore.auto.method import Auto
from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Quantile, TailDensity, TailMass
from rarecore.estimation import estimate
from rarecore.inputs.conditional import Conditional
from rarecore.inputs.copulas import Copula, GaussianCopula
from rarecore.inputs.density import Density
from rarecore.inputs.elliptical import Elliptical, StandardNormal
from rarecore.inputs.transformed import Transformed
from rarecore.jit.compiling import compiled
from rarecore.long_runs.problems import LongRunShare, MeanHittingTime
from rarecore.models.aircraft.zones import zone_size
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.events import HittingEvent, TerminalEvent
from rarecore.paths.importance.method import PathImportance
from rarecore.paths.processes.jump import JumpProcess
from rarecore.paths.processes.markov import Diffusion, MarkovChain
from rarecore.paths.redistribution.weighted import WeightedRedistribution
from rarecore.paths.splitting.adaptive import AdaptiveSplitting
from rarecore.paths.splitting.fixed import Splitting
from rarecore.paths.splitting.weighted import WeightedSplitting
from rarecore.programs.program import Program
from rarecore.stats.cautions import Caution
from rarecore.util.errors import InputError, ModelError, RarecoreError
from rarecore.vectors.design_points.approximations import Form, Sorm
from rarecore.vectors.design_points.line_sampling import LineSampling
from rarecore.vectors.half_spaces.aloe import Aloe
from rarecore.vectors.half_spaces.directional import Directional
from rarecore.vectors.importance.projected import ProjectedImportance
from rarecore.vectors.lipschitz.bounds import LipschitzBounds
from rarecore.vectors.problems.events import StaticEvent, UnionEvent
from rarecore.vectors.problems.expectation import Expectation
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion
from rarecore.vectors.problems.system_event import SystemEvent
from rarecore.vectors.splitting.aloe_splitting import AloeSplitting
from rarecore.vectors.splitting.last_particle import LastParticle
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation
from rarecore.vectors.surrogates.method import ActiveLearning

__all__ = [
    "ActiveLearning",
    "AdaptiveSplitting",
    "Aloe",
    "AloeSplitting",
    "Auto",
    "Caution",
    "Conditional",
    "Copula",
    "Density",
    "Diffusion",
    "Directional",
    "Elliptical",
    "Expectation",
    "Form",
    "GaussianCopula",
    "HalfSpaceUnion",
    "HittingEvent",
    "InputError",
    "JumpProcess",
    "LastParticle",
    "LineSampling",
    "LipschitzBounds",
    "LongRunShare",
    "MarkovChain",
    "MeanHittingTime",
    "Method",
    "ModelError",
    "MonteCarlo",
    "PathImportance",
    "Program",
    "ProjectedImportance",
    "Quantile",
    "RarecoreError",
    "Result",
    "Run",
    "Sorm",
    "Splitting",
    "StandardNormal",
    "StaticEvent",
    "SubsetSimulation",
    "SystemEvent",
    "TailDensity",
    "TailMass",
    "TerminalEvent",
    "Transformed",
    "UnionEvent",
    "WeightedRedistribution",
    "WeightedSplitting",
    "__version__",
    "compiled",
    "estimate",
    "models",
    "zone_size",
]
