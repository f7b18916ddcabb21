"""Replicates travel in bundles that are large, and yet let the workers finish together."""

import heapq

import pytest

import rarecore as rc
from pipelines.cluster.backlog import Pace, Queue
from pipelines.worker.work import Case


@pytest.mark.parametrize(("points", "replicates"), [(1, 20_000), (10_000, 2)])
def test_bundles_are_few_and_end_together(points, replicates):
    """A hundred workers take bundles of one-second runs, each when it is free."""
    queue, pace = Queue(0, lambda case, replicate: None), Pace(100)
    for point in range(points):
        case = Case((0, point), str(point), "", {}, rc.MonteCarlo(), None)
        queue.add(case, False, range(replicates))
    queue.note_times(queue.first(False), [1.0])
    free_at, taken, n_bundles = [0] * 100, [], 0
    while queue:
        jobs, _ = queue.take_bundle(False, pace)
        runs = [(job.case.cell, index) for _, job in jobs for index in job.replicates]
        heapq.heapreplace(free_at, free_at[0] + len(runs))
        taken += runs
        n_bundles += 1
    assert len(taken) == len(set(taken)) == 20_000
    assert max(free_at) <= 201
    assert n_bundles < 20_000 / 12
