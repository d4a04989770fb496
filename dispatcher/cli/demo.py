"""`dispatcher demo`."""

import os
import signal
import sys
import time
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from dispatcher.cli.common import Example, ExampleOption, command_line, console, say
from forecasts.errors import InputError

if TYPE_CHECKING:
    from dispatcher.demo.stage import Demo
    from dispatcher.web.server import Server

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
INTERRUPTED = 130


def demo(
    serve: Annotated[bool, typer.Option("--serve", help="Stay up with the control-room page, until Ctrl-C.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The page's port, with --serve.")] = 8080,
    example: ExampleOption = Example.VILLAGE,
    gateway: Annotated[bool, typer.Option("--gateway", help="Drive the machines over Modbus, by the gateway.")] = False,
) -> None:
    """Run the nightly job on made-up data, with a built-in broker, weather server and controllers."""
    if gateway and not find_spec("pymodbus"):
        raise InputError("--gateway needs pymodbus. Install `dispatcher[gateway]` with pip.")
    os.environ["no_proxy"] = "*"  # all of it is on loopback
    for number in ENDING_SIGNALS:
        signal.signal(number, _interrupt)
    try:
        say("Starting a broker, a weather server, controllers and the daemon, all on loopback...")
        from dispatcher.demo.stage import running_demo

        with running_demo(example=example, gateway=gateway) as running:
            _show(running, serve, example)
            if serve:
                _serve(running, port)
    except KeyboardInterrupt:
        sys.stdout.flush()
        os._exit(0 if serve else INTERRUPTED)  # an ordinary exit can abort under a solve that is still running


def _interrupt(*_: object) -> NoReturn:
    for number in ENDING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the tidying short
    raise KeyboardInterrupt


def _show(running: "Demo", serve: bool, example: Example) -> None:
    from dispatcher.cli.plan_table import print_plan
    from dispatcher.demo.received import print_received

    plan, out, config = running.await_tomorrow(), console(), running.config
    print_plan(out, plan, config)
    out.print()
    print_received(out, running, plan)
    chosen: tuple[str, ...] = () if example is Example.VILLAGE else ("--example", example)
    chosen = (*chosen, "--gateway") if running.field else chosen
    lines = [
        "All weather, loads and readings here are a made-up sample. The daemon is the real one.",
        f"The demo's clock was set to {config.schedule.plan_at:%H:%M} site time, when tomorrow is planned.",
        "",
        *([] if serve else ["See the control-room page:", f"  {command_line('demo', *chosen, '--serve')}"]),
        "Backtest on a made-up sample, then open replay-sample/report.html:",
        f"  {command_line('replay', '--sample', '--out', 'replay-sample')}",
    ]
    print(*lines, sep="\n", flush=True)


def _serve(running: "Demo", port: int) -> NoReturn:
    try:
        page = _page(running, port)
    except OSError as error:
        say(f"Port {port} cannot be had ({os.strerror(error.errno or 0)}), so the page is on a free one.")
        page = _page(running, 0)
    try:
        print(f"\nThe control-room page is at {page.url} until you press Ctrl-C.", flush=True)
        while True:
            time.sleep(0.5)  # another thread may be the one to catch a signal, and then this one is not woken
    finally:
        page.stop()


def _page(running: "Demo", port: int) -> "Server":
    from dispatcher.web.server import serve

    config = running.config.model_copy(update={"web": running.config.web.model_copy(update={"port": port})})
    return serve(config, running.daemon.status, lambda: running.daemon.journal, demo=True)
