"""The `dispatcher` command. Each command imports what it needs when it runs, so that `--help` answers at once."""

import io
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from dispatcher import __version__
from dispatcher.cli import check, compare, demo, explain, init, orders, plan, recompute, replay, run, status, write
from dispatcher.cli.common import CouldNotError, say
from dispatcher.cli.gateway import gateway
from forecasts.errors import InputError


class Commands(TyperGroup):
    """Shows every command's flags with no value, where Typer would write `--publish <bool>`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for command in (self, *self.commands.values()):
            for parameter in command.get_params(ctx):
                if getattr(parameter, "is_flag", False):
                    parameter.metavar = ""
        return super().parse_args(ctx, args)


app = typer.Typer(
    cls=Commands,
    help="Plan a cooling, heating and power microgrid a day ahead, and publish its setpoints over MQTT.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they print local variables, and one of those may be a secret
)
app.command()(demo.demo)
app.command()(init.init)
app.command()(write.write)
app.command()(check.check)
app.command()(plan.plan)
app.command()(run.run)
app.command()(gateway)
app.command()(status.status)
for order in (orders.override, orders.peak, orders.pause, orders.resume, orders.reload):
    app.command()(order)
app.command()(explain.explain)
app.command(context_settings={"allow_extra_args": True})(replay.replay)
app.command()(recompute.recompute)
app.command(cls=compare.ListsCommand)(compare.compare)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dispatcher {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit with 0 when done, 1 when it could not be done, and 2 on bad input."""
    # Python has no stream for one that was closed, and would then print errors where the JSON goes.
    sys.stdout, sys.stderr = sys.stdout or io.StringIO(), sys.stderr or io.StringIO()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a township's name must not crash an ASCII terminal
    try:
        app(prog_name="dispatcher")
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)
    except (CouldNotError, OSError) as error:
        say(f"error: {error}")
        sys.exit(1)
