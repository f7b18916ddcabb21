"""The Zarr format of rarecore's results. Plain xarray reads it; see docs/reference/store.md.

Read in this order:

- `schema.py`: every name in a store. `names.py` keeps them apart from a sweep's axes.
- `location.py`: a folder or a URL, and its files. `credentials.py` keeps secrets out of messages.
- `reader.py` and `writer.py`: opening a store, and filling one. `labels.py` reads the user's names.
- `manifest.py`: the checksums of its chunks. `damage.py` checks the files in `contents.py` against
  them, or else against the rules of `consistency.py`, and `repair.py` drops what is damaged.
- `destination.py` and `lock.py`: whether a study may write to a place, and alone.
- `checkpoints.py`: the states of unfinished runs. `journal.py`: the calls of a simulator, which
  `calls.py` gives as one table.

Of rarecore, it may import only the errors and the cautions.
"""

from storage.calls import open_calls
from storage.reader import open_store
from storage.schema import FORMAT_VERSION, Status

__all__ = ["FORMAT_VERSION", "Status", "open_calls", "open_store"]
