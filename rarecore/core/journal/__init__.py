"""The journal: each finished call of a simulator is kept, and is reused when the run is repeated.

A run hands each call of a simulator to its map as a batch of its own. So the journal is a map too,
and no method has any code for it.

Read in this order:

- `calls.py`: a call, and the map that reuses calls. Studies use these too.
- `file.py`: the journal of `estimate`, in an SQLite file. `database.py` opens that file.
- `identity.py`: the digests by which a journal tells its own score from another.
"""
