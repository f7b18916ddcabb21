"""FORM, SORM and line sampling: the methods that start from an event's design points.

A *design point* is a point of the event's boundary, the *limit-state surface*, that is locally
nearest to the origin of the latent space. Its distance is the *reliability index* beta. A *margin*
is a height less the threshold.

Read in this order:

1. `directions.py`: unit vectors and bases. `limit_state.py`: margins and their gradients, with a
   count of the calls. `roots.py`: where lines cross the surface.
2. `tangents.py`, `local_state.py`, `corners.py` and `local_search.py`: from one start to one design
   point. `curvature.py`: the surface around it.
3. `probes.py`: where to start again. `search_state.py` and `search.py`: all the design points.
4. `series.py`: their probability together, and their table.
5. `lines.py` and `line_sampling.py`: line sampling. `approximations.py`: FORM and SORM.

It may import `problems` and `diagnostics`.
"""
