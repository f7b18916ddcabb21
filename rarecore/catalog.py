"""The methods by the names that study files use. Models are in `rarecore.models`."""

from rarecore.method import Method
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.adaptive_splitting import AdaptiveSplitting
from rarecore.paths.splitting import Splitting

_KINDS: list[type[Method]] = [
    MonteCarlo,
    Splitting,
    AdaptiveSplitting,
]
METHODS = {kind.name: kind for kind in _KINDS}
DEFAULT_METHOD = AdaptiveSplitting
