"""Strike studies with seeded faults. No number may differ from an undisturbed run's, and no hang.

Three sites run side by side, since each often waits. At each, `rarecore run` works through studies
on a `dask scheduler` and two `dask worker`s, and is run again whenever a fault has ended it. A
fault counts only if the model was called after it, which shows that work was unfinished. The seed
fixes the order of the faults and their delays. Where they fall in the work depends on the machine.

The disk is a small tmpfs, in a mount namespace that ends with this process. Where none can be made,
no disk fills, and the benchmark says so.
"""

import argparse
import collections
import compileall
import itertools
import math
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))

from _report import finish, verdict
from _soak_site import Failure, Site
from _soak_studies import STUDIES, Study
from servers import Process

from rarecore.catalog import METHODS

# Of 200 faults. The kinds that take long to recover from are rarer.
SHARES = {
    Site.kill_worker: 60,
    Site.freeze_worker: 40,
    Site.kill_driver: 45,
    Site.fill_disk: 25,
    Site.kill_scheduler: 15,
    Site.restart_prefect: 15,
}
_END_THE_DRIVER = (Site.kill_driver, Site.fill_disk, Site.kill_scheduler)
_SITES = 3
_MAX_DELAY_SECONDS = 2.0  # From a call of the model to the fault
_IN_NAMESPACE = "RARECORE_SOAK_NAMESPACE"


def dealt(count: int, rng: random.Random, has_disk: bool) -> list[list]:
    """Return each site's faults. The first has all of Prefect's, so that one server is enough."""
    shares = {kind: n for kind, n in SHARES.items() if has_disk or kind != Site.fill_disk}
    # In this order, any first few have each kind near its share.
    turns = [(i / n, kind) for kind, n in shares.items() for i in range(n)]
    kinds = [kind for _, kind in sorted(turns, key=lambda turn: turn[0])]
    faults = list(itertools.islice(itertools.cycle(kinds), count))
    rng.shuffle(faults)
    faults.sort(key=lambda kind: kind != Site.restart_prefect)
    size = math.ceil(count / _SITES)
    hands = [faults[start : start + size] for start in range(0, count, size)]
    return [rng.sample(hand, len(hand)) for hand in hands]


def disturb(site: Site, study: Study, faults: list, most: int, rng: random.Random) -> list[str]:
    """Run a study to its end under the first faults. Remove those that count, and name them."""
    store, struck = site.disk / "out.zarr", []
    study.slow_down()
    while True:
        coming = faults[len(struck) : most]
        if not coming:
            study.speed_up()
        if not site.driver:
            in_its_life = itertools.takewhile(lambda kind: kind not in _END_THE_DRIVER, coming)
            site.start_driver(study, store, has_prefect=Site.restart_prefect in in_its_life)
            site.wait("the driver's start", lambda: site.has_ended() or site.has_connected())
        calls = study.calls()
        site.wait("the model's next call", lambda n=calls: site.has_ended() or study.calls() > n)
        when = time.monotonic() + rng.uniform(0, _MAX_DELAY_SECONDS)
        site.wait("the fault's time", lambda when=when: time.monotonic() > when)
        if not coming or site.has_ended():
            site.end_driver()
            break
        calls = study.calls()
        if coming[0](site, study, rng):
            struck.append((coming[0], calls))
    if site.has_prefect and (state := site.last_state()) != "COMPLETED":
        raise Failure(f"Prefect shows the run that finished as {state}.")
    if differences := study.differences(store):
        raise Failure(f"The numbers differ in {differences}.")
    shutil.rmtree(store)
    counted = [kind.__name__ for kind, calls in struck if study.calls() > calls]
    del faults[: len(counted)]
    return counted


def soak(folder: Path, studies: list[Study], faults: list, seed: str, has_disk: bool) -> list[str]:
    """Run one site's studies in turn until its faults have all counted, and name those."""
    rng, counted = random.Random(seed), []
    most = math.ceil(len(faults) / len(studies))
    with Site(folder, has_disk) as site:
        for study in itertools.cycle(studies):
            began = time.monotonic()
            try:
                names = disturb(site, study, faults, most, rng)
            except Failure as failure:
                verdict(f"{study.name}: {failure}", False)
                break
            seconds = time.monotonic() - began
            verdict(
                f"{study.name}: the same numbers after {len(names)} faults, {seconds:.0f} s", True
            )
            counted += names
            if not faults:
                break
    return counted


def enter_namespace() -> bool:
    """Start again in a mount namespace if this machine allows a tmpfs there. Return if it does."""
    if os.environ.get(_IN_NAMESPACE):
        return True
    if shutil.which("unshare"):
        unshare = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
        with tempfile.TemporaryDirectory() as place:
            trial = subprocess.run([*unshare, "mount", "-t", "tmpfs", "tmpfs", place], check=False)
        if not trial.returncode:
            os.environ[_IN_NAMESPACE] = "1"
            os.execvp("unshare", [*unshare, sys.executable, *sys.orig_argv[1:]])
    print("No tmpfs can be mounted here, so other faults take the place of the full disk.")
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    has_disk, began = enter_namespace(), time.monotonic()
    used = {method for *_, methods in STUDIES.values() for method in tomllib.loads(methods)}
    verdict("The studies have every method", used == set(METHODS))
    for package in ("flows", "pipelines", "rarecore", "storage"):  # For hundreds of starts
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    Process.prints_output = False
    warnings.filterwarnings("ignore", "rarecore")  # Small runs warn of their error bars.
    hands = dealt(options.faults, random.Random(options.seed), has_disk)
    with tempfile.TemporaryDirectory(prefix="soak-") as place, ThreadPoolExecutor(_SITES) as pool:
        os.environ["PREFECT_HOME"] = f"{place}/prefect"
        sites = []
        for i, faults in enumerate(hands):
            folder = Path(place, str(i))
            names = options.studies[i :: len(hands)] or options.studies
            studies = [Study(name, folder / name) for name in names[: len(faults)]]
            sites.append(
                pool.submit(soak, folder, studies, faults, f"{options.seed} {i}", has_disk)
            )
        counts = collections.Counter(name for site in sites for name in site.result())
    for name, count in counts.most_common():
        print(f"{name}: {count}")
    line = f"{counts.total()} faults of {options.faults} in {time.monotonic() - began:.0f} s"
    verdict(f"{line}, with no number changed and no hang", counts.total() == options.faults)
    finish()


if __name__ == "__main__":
    main()
