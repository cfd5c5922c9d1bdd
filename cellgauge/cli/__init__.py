"""The command line. Commands import what is heavy only when they run, so that help is quick."""

import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import cellgauge
from cellgauge.cli.check import check
from cellgauge.cli.dead_letters import dead_letters
from cellgauge.cli.demo import demo
from cellgauge.cli.fit import fit
from cellgauge.cli.grid import grid
from cellgauge.cli.output import printable
from cellgauge.cli.produce import produce
from cellgauge.cli.run import run
from cellgauge.cli.simulate import simulate
from cellgauge.cli.worker import worker
from cellgauge.schemas.errors import CellgaugeError, InputError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (demo, run, grid, fit, simulate, produce, worker, check):
    app.command()(command)
app.add_typer(dead_letters, name="dead-letters")


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """State of charge, health and faults for battery fleets. Start with: cellgauge demo"""
    if version:
        typer.echo(f"cellgauge {cellgauge.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Exits with 0 when done, 2 on unusable input or usage, and otherwise 1."""
    try:
        code = app(arguments, prog_name="cellgauge", standalone_mode=False)
    except InputError as error:
        _fail(str(error), 2)
    except (CellgaugeError, OSError) as error:
        _fail(str(error), 1)
    except typer.TyperException as error:
        _fail(error.format_message(), error.exit_code)
    sys.exit(code or 0)


def _fail(message: str, code: int) -> NoReturn:
    print(f"cellgauge: {printable(message)}", file=sys.stderr)
    sys.exit(code)
