"""A store's plots, and the page that holds them all.

Read in this order:

- `data.py`: the store as the plots read it. A *case* is one method at one *point* of the sweep.
- `figure.py` and `bars.py`: a figure of panels, and values with error bars on an axis.
- `plots.py`: the kinds of plot, which `estimates.py`, `curves.py`, `samples.py` and
  `ranked.py` draw.
- `pair_map.py`: the plot of the pairs of aircraft that are most at risk.
- `page.py`: the HTML page, with the first sentences of `headline.py`, the warnings of `notices.py`
  and the tables of `tables.py`.

It alone imports matplotlib. It may import `results` and the package `storage`, and no cluster.
"""
