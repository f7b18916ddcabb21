"""Dependent inputs, from study files."""

from studies import run_everywhere, write

MODEL = """
    from scipy import stats
    import rarecore as rc

    def build(kind: str):
        laws = {"load": stats.expon(), "dead weight": 1.0, "wind": stats.gumbel_r()}
        inputs = {
            "copula": lambda: rc.Copula(laws, "gumbel", 2),
            "conditional": lambda: rc.Conditional(laws | {"wind": lambda x: stats.norm(x[:, 0])}),
            "transformed": lambda: rc.Transformed(3, lambda z: z**2),
        }[kind]()
        return rc.StaticEvent(inputs, lambda x: x.sum(axis=1), 10)
"""

STUDY = """
    replicates = 1
    [model]
    use = "loads.py:build"
    [methods.monte_carlo]
    samples = 2000
    [sweep]
    kind = ["copula", "conditional", "transformed"]
"""


def test_workers_give_the_same_numbers(tmp_path, scheduler):
    write(tmp_path / "loads.py", MODEL)
    tree = run_everywhere(write(tmp_path / "study.toml", STUDY), scheduler)
    assert (tree["runs"]["estimate"] > 0).all()
