"""The `rarecore` command. Each command imports what it needs, so that help and errors come fast."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

SOME_RUNS_FAILED = 1
BAD_INPUT = 2

app = typer.Typer(
    help="Estimate probabilities too small for plain Monte Carlo.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, Argument(help="The study file. It runs the Python that it names.")]


@app.command()
def run(
    study: StudyFile,
    out: Annotated[Path, Option(help="The store's folder.")],
    workers: Annotated[
        int | None, Option(help="Worker processes. Default: one a core. 0: in this process.")
    ] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to use.")] = None,
    fan_out: Annotated[str, Option(help="What workers get: replicates, batches or auto.")] = "auto",
    no_prefect: Annotated[bool, Option("--no-prefect", help="Run without Prefect.")] = False,
) -> None:
    """Run or resume a study as a Prefect flow, then print its summary."""
    from flows import display
    from flows.launch import run_flow
    from pipelines.rows import summary_rows
    from pipelines.runner import prepare, run_plan

    plan = prepare(study, out, workers, scheduler, fan_out)
    display.say(f"{plan.study.name}: {display.extent(plan)}")
    if no_prefect:
        display.say_waiting(workers, scheduler)
        with display.progress_bar(plan.study.name) as progress:
            result = run_plan(plan, out, workers, scheduler, fan_out, progress)
    else:
        result = run_flow(study, out, workers, scheduler, fan_out)
    display.print_table(summary_rows(result.summary))
    display.say_failures(result.failures)
    display.say(f"Stored in {out}")
    if result.failures:
        raise typer.Exit(SOME_RUNS_FAILED)


@app.command()
def check(study: StudyFile) -> None:
    """Validate a study, try its model on a few particles, and say how much work it is."""
    from flows import display
    from pipelines.planner import plan_study
    from pipelines.trial import try_plan

    plan = plan_study(study)
    cost = try_plan(plan)
    print(f"{plan.study.name} is valid: {display.extent(plan)}.")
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
    store: Annotated[Path, Argument(help="The store's folder.")],
    as_json: Annotated[bool, Option("--json", help="Every variable, as JSON.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Every variable, as CSV.")] = False,
) -> None:
    """Print a store's summary."""
    from flows import display
    from pipelines.rows import failure_lines, pending_runs, summary_of, summary_rows
    from storage import open_store

    if as_json and as_csv:
        raise typer.BadParameter("give --json or --csv, not both.")
    tree = open_store(store)
    write = display.print_json if as_json else display.print_csv if as_csv else display.print_table
    write(summary_rows(summary_of(tree)))
    display.say_failures(failure_lines(tree))
    if pending := pending_runs(tree):
        display.say(f"{display.plural(pending, 'run')} pending: run the study again to finish it.")


@app.command("list")
def list_() -> None:
    """List the built-in models, the methods and the targets, with their options."""
    from flows.listing import listing

    print("\n".join(listing()))


def main() -> None:
    try:
        app()
    except ValueError as error:
        from rarecore.errors import InputError

        if not isinstance(error, InputError):
            raise
        print(f"rarecore: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
