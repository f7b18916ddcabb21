"""The built-in methods and targets, by the names that study files use.

To add a method, add its class to the list below. Study files, `rarecore list` and the manual
then read its options from its fields and its docstring. The models are listed in `rarecore.models`.
"""

from rarecore.auto.method import Auto
from rarecore.core.method import Method
from rarecore.core.targets import Quantile, TailDensity, TailMass, Target
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.importance.method import PathImportance
from rarecore.paths.redistribution.weighted import WeightedRedistribution
from rarecore.paths.splitting.adaptive import AdaptiveSplitting
from rarecore.paths.splitting.fixed import Splitting
from rarecore.paths.splitting.weighted import WeightedSplitting
from rarecore.vectors.design_points.approximations import Form, Sorm
from rarecore.vectors.design_points.line_sampling import LineSampling
from rarecore.vectors.half_spaces.aloe import Aloe
from rarecore.vectors.half_spaces.directional import Directional
from rarecore.vectors.importance.projected import ProjectedImportance
from rarecore.vectors.lipschitz.bounds import LipschitzBounds
from rarecore.vectors.splitting.aloe_splitting import AloeSplitting
from rarecore.vectors.splitting.last_particle import LastParticle
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation
from rarecore.vectors.surrogates.method import ActiveLearning

# In the order in which they are listed to users
_METHOD_CLASSES: list[type[Method]] = [
    Auto,
    MonteCarlo,
    Splitting,
    AdaptiveSplitting,
    WeightedSplitting,
    WeightedRedistribution,
    PathImportance,
    SubsetSimulation,
    LastParticle,
    Aloe,
    Directional,
    AloeSplitting,
    ProjectedImportance,
    LipschitzBounds,
    Form,
    Sorm,
    LineSampling,
    ActiveLearning,
]
METHODS = {method.name: method for method in _METHOD_CLASSES}
TARGETS: dict[str, type[Target]] = {
    target.name: target for target in (Quantile, TailDensity, TailMass)
}
