"""Delete or truncate each file of a store in turn, and see what the commands make of it.

python benchmarks/damaged_stores.py [commands] [released] [--quick]

With --quick, the study is run again on only every ninth damaged store.
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

from _report import finish, target

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests/support"))

from damage import delete, rarecore, small_study, truncate  # noqa: E402
from studies import numbers  # noqa: E402

from pipelines.report.data import Results  # noqa: E402
from pipelines.report.notices import notices  # noqa: E402
from rarecore import InputError  # noqa: E402
from storage.damage import find_damage  # noqa: E402
from storage.location import Location  # noqa: E402
from storage.manifest import MANIFEST, is_chunk  # noqa: E402


def files_of(store: Path) -> list[str]:
    return sorted(p.relative_to(store).as_posix() for p in store.rglob("*") if p.is_file())


def report_text(store: Path) -> str:
    """What the report says above its plots, or else its refusal."""
    try:
        return str(list(notices(Results.open(store))))
    except InputError as error:
        return str(error)


def commands(folder: Path) -> None:
    """`show`, the report and `run`, after each loss in a store with a manifest."""
    study, whole, copy = small_study(folder), folder / "whole", folder / "copy"
    run = ("run", study, "--no-prefect", "--workers", 0, "--out")
    code, table, _ = rarecore(*run, whole)
    sound = numbers(whole)
    trials = [(name, harm) for name in files_of(whole) for harm in (delete, truncate)]
    unnamed, wrong, unrepaired = [], [], []
    step = 9 if "--quick" in sys.argv else 1
    for index, (name, harm) in enumerate(trials):
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(whole, copy)
        harm(copy / name)
        trial = f"{harm.__name__} {name}"
        shown = rarecore("show", copy)
        reported = report_text(copy)
        is_rerun = index % step == 0
        outputs = [shown, rarecore(*run, copy)] if is_rerun else [shown]
        # Without its manifest, a store is like one of an earlier release, and as whole.
        is_named = all(name in text for text in (reported, *(error for *_, error in outputs)))
        if not is_named and (name, harm) != (MANIFEST, delete):
            unnamed.append(trial)
        if any(out not in ("", table) for _, out, _ in outputs):
            wrong.append(trial)
        if is_rerun and name != "zarr.json":  # Which is refused: it alone records the study.
            found = numbers(copy)
            is_same = found.keys() == sound.keys() and all(found[g].equals(sound[g]) for g in sound)
            if outputs[-1][0] != code or not is_same or find_damage(Location(copy)):
                unrepaired.append(trial)
    for fault, found in {"unnamed": unnamed, "wrong": wrong, "unrepaired": unrepaired}.items():
        target(f"Of {len(trials)} damaged stores, {fault} {found}", len(found), 0)


def released(folder: Path) -> None:
    """Which lost chunks are noticed in the released stores, which have no manifest."""
    for name in ("format1.zip", "format1_every_table.tar.xz"):
        shutil.unpack_archive(ROOT / "tests/fixtures" / name, folder)
    for store in sorted(folder.glob("*.zarr")):
        target(
            f"{store.name}: files accused while sound", len(find_damage(Location(store)).files), 0
        )
        chunks = list(filter(is_chunk, files_of(store)))
        for harm in (delete, truncate):
            unnoticed = []
            for name in chunks:
                data = (store / name).read_bytes()
                harm(store / name)
                if name not in find_damage(Location(store)).files:
                    unnoticed.append(name)
                (store / name).write_bytes(data)
            print(f"{store.name}, {harm.__name__}: of {len(chunks)} chunks, unnoticed {unnoticed}")
            if harm is delete:  # Nothing implies some of the diagnostics.
                unnoticed = [name for name in unnoticed if not is_diagnostic(name)]
            target(f"{store.name}, {harm.__name__}: unnoticed results", len(unnoticed), 0)


def is_diagnostic(chunk: str) -> bool:
    group, _, array = chunk.rpartition("/c/")[0].rpartition("/")
    return group not in ("", "summary") or array == "monte_carlo_gain"


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in (released, commands):
        if part.__name__ in sys.argv[1:] or set(sys.argv[1:]) <= {"--quick"}:
            with tempfile.TemporaryDirectory() as temporary:
                part(Path(temporary))
    finish()
