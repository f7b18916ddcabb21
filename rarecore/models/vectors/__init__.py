"""Built-in problems on random vectors, one in each file, mostly from the methods' papers.

`linear.py` is the shortest, and shows the pattern. The others can be read in any order:

- Events with one score: `four_branch.py`, `quadratic.py`, `portfolio_loss.py`, `lipschitz_toy.py`.
- Unions of events: `polygon.py`, `random_half_spaces.py`, `parabolas.py`.
- Expectations: `asian_option.py`, `banana.py`.

They may import the base layers, `inputs` and the problems, and never a method.
"""
