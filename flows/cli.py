"""The `rarecore` command. Each command imports what it needs, so that help and errors come fast."""

import atexit
import contextlib
import gc
import signal
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from pipelines.defaults import STALL_TIMEOUT, WORKER_TIMEOUT

INCOMPLETE = 1
BAD_INPUT = 2

app = typer.Typer(
    help="Estimate probabilities too small for plain Monte Carlo, and mean times too long for it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, Argument(help="The study file. It runs the Python that it names.")]
Store = Annotated[str, Argument(help="The store's folder or URL.")]
Workers = Annotated[
    int | None,
    Option(help="Local workers; 0: in this process. Default: the [cluster], or one a core."),
]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler to use.")]
FanOut = Annotated[str, Option(help="What workers get: replicates, batches or auto.")]
Seed = Annotated[int | None, Option(help="In place of the study file's.")]
Replicates = Annotated[
    int | None, Option(help="In place of the study file's, or of its relative_error.")
]
MoreReplicates = Annotated[
    int, Option(help="If the store exists, give each point this many more than it has.")
]
WorkerTimeout = Annotated[float, Option(help="Stop after this many seconds without a worker.")]
StallTimeout = Annotated[float, Option(help="Fail a run after this many seconds without progress.")]


@app.command()
def run(
    context: typer.Context,
    study: StudyFile,
    out: Annotated[str, Option(help="The store's folder or URL.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
    fan_out: FanOut = "auto",
    seed: Seed = None,
    replicates: Replicates = None,
    add_replicates: MoreReplicates = 0,
    worker_timeout: WorkerTimeout = WORKER_TIMEOUT,
    stall_timeout: StallTimeout = STALL_TIMEOUT,
    no_prefect: Annotated[bool, Option("--no-prefect", help="Run without Prefect.")] = False,
) -> None:
    """Run or resume a study as a Prefect flow, then print its summary."""
    from flows import display
    from flows.launch import run_flow
    from pipelines.runner import prepare, run_plan
    from pipelines.study.settings import Observer, Settings
    from storage.location import Location

    location = Location(out)
    settings = Settings.among(context.params)
    plan = prepare(study, location, settings)
    display.say(f"{plan.study.name}: {display.extent(plan)}")
    display.say_notes(plan.notes)
    if no_prefect:
        display.say_waiting(settings, plan.study.cluster)
        with _terminated_as_by_ctrl_c(), display.progress_bar(plan.study.name) as progress:
            observer = Observer(progress, display.say_dashboard, display.say)
            result = run_plan(plan, location, settings, observer)
    else:
        result = run_flow(plan.study, location, settings)
    display.print_table(result.rows)
    display.say_warned(result.rows)
    display.say_failures(result.failures)
    display.say(f"Stored in {location}")
    if result.failures:
        raise typer.Exit(INCOMPLETE)


@app.command()
def serve(
    context: typer.Context,
    study: StudyFile,
    cron: Annotated[str, Option(help="When to run, such as '0 2 * * *' for 02:00 each night.")],
    out: Annotated[
        str,
        Option(help="The folder or URL for the dated stores. With --add-replicates, the store."),
    ] = "results",
    add_replicates: MoreReplicates = 0,
    timezone: Annotated[str, Option(help="Of the schedule, such as Europe/Paris.")] = "UTC",
    name: Annotated[str | None, Option(help="Of the deployment. Default: the study's.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fan_out: FanOut = "auto",
    seed: Seed = None,
    replicates: Replicates = None,
    worker_timeout: WorkerTimeout = WORKER_TIMEOUT,
    stall_timeout: StallTimeout = STALL_TIMEOUT,
) -> None:
    """Run a study on a schedule, as a Prefect deployment, until stopped.

    Each run writes a dated store, or with --add-replicates adds to one store.
    """
    from pipelines.runner import prepare
    from pipelines.study.settings import Settings
    from storage.destination import check_holds_stores
    from storage.location import Location

    location = Location(out)
    settings = Settings.among(context.params)
    plan = prepare(study, location if add_replicates else None, settings)
    if not add_replicates:
        check_holds_stores(location)
    from flows.schedule import serve_flow  # It loads Prefect, which bad input need not wait for.

    serve_flow(plan.study, location, settings, cron, timezone, name)


@app.command()
def check(study: StudyFile) -> None:
    """Validate a study, try its model on a few particles, and say how much work it is."""
    from flows import display
    from pipelines.dry_run import try_plan
    from pipelines.runner import prepare
    from pipelines.study.settings import Settings

    plan = prepare(study, None, Settings())
    cost = try_plan(plan)
    print(f"{plan.study.name} is valid: {display.extent(plan)}.")
    for note in display.listed_notes(plan.notes):
        print(note)
    if plan.study.precision:
        about = "Perhaps" if cost.call_seconds is None else "At least"
        print(f"{about} {cost.runs:,} runs, pilots included.")
    if cost.call_seconds is None:
        print(
            f"Roughly {cost.evaluations:.0e} evaluations and {cost.cpu_seconds:,.1f} CPU seconds."
        )
    else:
        print(
            f"One call of the simulator took {cost.call_seconds:.2g} s. One for each sample or "
            f"particle makes {cost.evaluations:,.0f} calls and {cost.cpu_seconds:,.1f} s of one "
            "worker. Pilots add to that, and splitting repeats it at every level."
        )


@app.command()
def show(
    store: Store,
    as_json: Annotated[bool, Option("--json", help="Every variable, as JSON.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Every variable, as CSV.")] = False,
) -> None:
    """Print a store's summary."""
    from flows import display
    from pipelines.results.rankings import named_rankings
    from pipelines.results.rows import pending_runs, read_cases
    from pipelines.results.text import plural
    from rarecore.util.errors import InputError
    from storage.location import Location
    from storage.reader import READ_FIX, read_store

    if as_json and as_csv:
        raise typer.BadParameter("give --json or --csv, not both.")
    location = Location(store)
    tree, damage = read_store(location)
    with location.failing_as(InputError, "read", READ_FIX):
        summary, failures, rows = read_cases(tree)
        rankings = {} if as_json or as_csv else named_rankings(tree)
        pending = pending_runs(tree)
    display.say_notes(tree.attrs.get("model_notes", ()))
    if as_json:
        display.print_json(rows)
    elif as_csv:
        display.print_csv(rows)
    else:
        display.print_table(rows)
    display.print_rankings(rows, summary["mean"].shape, rankings)
    display.say_warned(rows)
    display.say_failures(failures)
    if damage:
        display.say(damage)
    if pending:
        about = "At least " if "relative_error" in tree.attrs["study"] else ""
        display.say(f"{about}{plural(pending, 'run')} pending: run the study again to finish it.")


@app.command()
def report(
    store: Store, out: Annotated[str, Option(help="The HTML file to write, or its URL.")]
) -> None:
    """Write a store's results, plots and warnings as one page that needs no network."""
    from flows import display
    from pipelines import write_report

    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "rarecore")
        write_report(store, out)
    for warning in caught:
        display.say(str(warning.message))
    display.say(f"Wrote {out}")


@app.command("list")
def list_() -> None:
    """List the built-in models, the methods and the targets, with their options."""
    from flows.listing import listing

    print("\n".join(listing()))


@contextlib.contextmanager
def _terminated_as_by_ctrl_c() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that what has ended is stored. Prefect has its own handler."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main() -> None:
    """Run the command, and turn rarecore's errors into a message and an exit code."""
    # The libraries' objects live as long as the process. Searching them for garbage as they load,
    # and again at the exit, would take a sixth of a small study's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    warnings.filterwarnings("ignore", "rarecore has notes")  # The commands print a model's notes.
    try:
        app()
    except Exception as error:
        from rarecore.util.errors import InputError, StoppedError

        if not isinstance(error, InputError | StoppedError):
            raise
        from storage.credentials import redacted

        is_bad = isinstance(error, InputError)
        resume = "" if is_bad else " What has ended is stored, and the same command resumes."
        print(f"rarecore: {redacted(str(error))}{resume}", file=sys.stderr)
        sys.exit(BAD_INPUT if is_bad else INCOMPLETE)
