"""Built-in models: functions that return a problem. A study file names them in `use`."""

from rarecore.models.aircraft.separation import aircraft_separation
from rarecore.models.brownian_bridge import brownian_bridge
from rarecore.models.drifted_brownian import drifted_brownian
from rarecore.models.tandem_queue import tandem_queue

__all__ = [
    "aircraft_separation",
    "brownian_bridge",
    "drifted_brownian",
    "tandem_queue",
]
