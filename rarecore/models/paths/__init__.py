"""Built-in models of events on paths. Each is a function that returns the event.

`gaussian_walk.py` and `tandem_queue.py` are the shortest, and show how to write a terminal and a
hitting event with `@compiled` functions. `brownian_bridge.py` and `drifted_brownian.py` are
diffusions whose committor is known. `optical_fibre.py` and `credit_portfolio.py` are applications.
`linear_importance.py` holds a score and an importance function that several of them share.

A model may import the events and processes of `paths`, and the base layers. It imports no method.
"""
