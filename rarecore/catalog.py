"""The methods and targets by the names that study files use. Models are in `rarecore.models`."""

from rarecore.auto.method import Auto
from rarecore.method import Method
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.adaptive_splitting import AdaptiveSplitting
from rarecore.paths.splitting import Splitting
from rarecore.paths.weighted_redistribution import WeightedRedistribution
from rarecore.paths.weighted_splitting import WeightedSplitting
from rarecore.targets import Quantile, TailDensity, TailMass, Target
from rarecore.vectors.aloe import Aloe
from rarecore.vectors.aloe_splitting import AloeSplitting
from rarecore.vectors.directional import Directional
from rarecore.vectors.last_particle import LastParticle
from rarecore.vectors.lipschitz.bounds import LipschitzBounds
from rarecore.vectors.projected.importance import ProjectedImportance
from rarecore.vectors.subset_simulation import SubsetSimulation

_KINDS: list[type[Method]] = [
    Auto,
    MonteCarlo,
    Splitting,
    AdaptiveSplitting,
    WeightedSplitting,
    WeightedRedistribution,
    SubsetSimulation,
    LastParticle,
    Aloe,
    Directional,
    AloeSplitting,
    ProjectedImportance,
    LipschitzBounds,
]
METHODS = {kind.name: kind for kind in _KINDS}
TARGETS: dict[str, type[Target]] = {kind.name: kind for kind in (Quantile, TailDensity, TailMass)}
