"""The commands. Bad input ends in one message and exit status 2.

Each imports what it needs, so that --help does not wait for pandas.
"""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer

from bayestf.cli.workers import executor_for
from bayestf.core.errors import BayestfError, BayestfWarning
from bayestf.core.files import require_folder, write_atomically
from bayestf.core.interrupts import interruptible
from bayestf.core.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

Sample = Annotated[bool, typer.Option(help="Also sample the posterior by NUTS.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"bayestf {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Which days of a driver matter for a yearly response, by how much, and how sure we can be."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("bayestf-demo"),
    sample: Sample = True,
) -> None:
    """Run a real example, Australian rainfall on the Southern Oscillation, and leave its files as a template."""
    import bayestf.data.examples
    from bayestf.cli.run import run_spec

    shipped = resources.files(bayestf.data.examples)
    files = {
        f"{name}.csv": table.to_csv(index=False, lineterminator="\n").encode()
        for name, table in bayestf.data.examples.example_data().items()
    }
    files |= {
        "model.toml": (shipped / "model.toml").read_bytes(),
        "DATA.md": (shipped / "README.md").read_bytes(),
    }
    for name, content in files.items():
        if os.path.lexists(out / name) and not ((out / name).is_file() and (out / name).read_bytes() == content):
            raise BayestfError(
                f"{out / name} has been changed, and the demo would overwrite it. Run it as it is with "
                f"'bayestf run {out / 'model.toml'} --out {out}', or give the demo another folder with --out."
            )
    for name, content in files.items():
        if not os.path.lexists(out / name):
            write_atomically(out / name, content)
    run_spec(out / "model.toml", out, sample=sample, say=print)
    print(f"For your own data, copy and edit {out / 'model.toml'}, then: bayestf run model.toml --out results")


@app.command()
def init(
    responses: Annotated[Path, typer.Argument(metavar="RESPONSES", help="A table of responses, or a Tucson file.")],
    weather: Annotated[list[Path], typer.Argument(metavar="WEATHER", help="One or more tables or downloads.")],
    out: Annotated[Path, typer.Option(help="The spec to write.")] = Path("model.toml"),
    response: Annotated[str | None, typer.Option(help="Its column, or an expression such as log(mass).")] = None,
    driver: Annotated[list[str] | None, typer.Option(help="A column of the weather. Repeat it for more.")] = None,
    start: Annotated[str | None, typer.Option(metavar="MM-DD", help="The window's first day.")] = None,
    end: Annotated[str | None, typer.Option(metavar="MM-DD", help="The window's last day.")] = None,
    missing: Annotated[list[str] | None, typer.Option(help="A cell that means no value. Repeat it for more.")] = None,
    dayfirst: Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="For dates like 01/02/2001.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, for a file that leaves it open.")] = None,
    sheet: Annotated[list[str] | None, typer.Option(help="Once for each workbook with several tables.")] = None,
    units: Annotated[str | None, typer.Option(help="Of a CSV from NOAA: standard, metric or tenths.")] = None,
) -> None:
    """Write a spec that runs on your files. Its guesses are marked, for you to check."""
    from bayestf.cli.init.request import Request
    from bayestf.cli.init.spec import first_spec

    if out.exists():
        raise BayestfError(f"{out} is there already. Remove it, or choose another name with --out.")
    require_folder("The folder of --out", out.parent)
    out.parent.mkdir(parents=True, exist_ok=True)
    reading = (missing or [], dayfirst, decimal, units, sheet or [])
    guessed = first_spec(responses, weather, Request(out.parent, response, driver or [], start, end, *reading))
    write_atomically(out, guessed.encode())
    print(f"{guessed}\nWrote {out}. Check each GUESS, then: bayestf run {out} --out results")


@app.command()
def read(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Weather downloads, or one Tucson file.")],
    out: Annotated[Path | None, typer.Option(help="A CSV file to write, in place of standard output.")] = None,
    units: Annotated[str | None, typer.Option(help="Of a CSV from NOAA: standard, metric or tenths.")] = None,
) -> None:
    """Turn downloads into one tidy table, in °C and mm."""
    from bayestf.cli.tables import read_files

    read_files(files, out, units)


@app.command()
def run(
    spec: Annotated[Path, typer.Argument(metavar="MODEL.toml", help="The model's spec.")],
    out: Annotated[Path, typer.Option(help="The folder for report.html, the CSV tables and result.nc.")],
    sample: Sample = True,
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Work in so many processes.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Work on a Dask cluster.")] = None,
    figures: Annotated[str | None, typer.Option(help="Also save each figure, as pdf, svg or png.")] = None,
) -> None:
    """Fit the model of a spec, and write its report. Run again, it resumes where it was interrupted."""
    from bayestf.cli.run import run_spec

    with executor_for(jobs, scheduler) as executor:
        run_spec(spec, out, sample=sample, say=print, executor=executor, figures=figures, cores=jobs)


@app.command()
def predict(
    result: Annotated[Path, typer.Argument(metavar="RESULT.nc", help="A saved result.")],
    new: Annotated[Path, typer.Argument(metavar="NEW.csv", help="The rows to predict: time, series, covariates.")],
    driver: Annotated[list[str] | None, typer.Option(metavar="NAME=FILE", help="A new table for a driver.")] = None,
    curves: Annotated[Path | None, typer.Option(help="The long table of new subjects' curves.")] = None,
    interval: Annotated[str, typer.Option(help="confidence, or prediction to add the noise.")] = "confidence",
    level: Annotated[float, typer.Option(help="The level of the intervals.")] = 0.95,
    part: Annotated[str, typer.Option(help="With Matérn errors: total, smooth or field.")] = "total",
    scale: Annotated[str, typer.Option(help="For a family: response or link.")] = "response",
    after: Annotated[str | None, typer.Option(help="For an event: a date by which it has not yet come.")] = None,
    out: Annotated[Path | None, typer.Option(help="A CSV file to write, in place of standard output.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The tables' decimal mark, if it is ambiguous.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of NEW, if it is a workbook.")] = None,
) -> None:
    """Predict new rows from a saved result, or forecast their times from a MARSS one."""
    from bayestf.cli.tables import predict_rows

    asked = {"interval": interval, "level": level, "part": part, "scale": scale, "after": after}
    predict_rows(result, new, driver or [], curves, out, asked, decimal=decimal, sheet=sheet)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    # The libraries that a run imports make many objects and no garbage. Searching them would take a second in all.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)  # not every console has Greek letters
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("once", BayestfWarning)
        try:
            with interruptible():
                app(arguments, prog_name="bayestf")
        except KeyboardInterrupt:
            sys.exit(130)
        except BayestfError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except MemoryError:
            print(
                'Error: out of memory. Bin the drivers (step = "week"), or use fewer series or draws.',
                file=sys.stderr,
            )
            sys.exit(2)
        finally:
            # All is done, so Ctrl-C could only break into the libraries' clean-up. The last to register runs first.
            atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
