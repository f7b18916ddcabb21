"""Methods for a `HalfSpaceUnion` with elliptical inputs, which sample inside the event directly.

Elliptical inputs are a centre plus a matrix times a *spherical vector*, whose direction is uniform
and independent of its length. The methods work with that vector, for which each half-space is a
unit normal and a distance from the origin.

Read in this order:

- `aloe.py`: ALOE, which samples within one half-space at a time.
- `directional.py`: directional sampling, which integrates exactly along random rays.
- `base.py`: the loop that both use to average independent weighted samples.

Of `vectors`, it may import `problems` and `diagnostics`.
"""
