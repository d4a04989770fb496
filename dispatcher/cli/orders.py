"""`dispatcher override`, `pause`, `resume` and `reload`."""

import datetime as dt
import json
from typing import Annotated

import typer

from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, open_site, print_json
from forecasts.errors import InputError

ReasonOption = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why, for the log.")]
ByOption = Annotated[str, typer.Option("--by", metavar="NAME", help="Who you are, for the log. Default: your login.")]
TIME = "HH:MM or YYYY-MM-DDTHH:MM, in site time."


def override(
    device: Annotated[str | None, typer.Argument(metavar="[DEVICE]", help="A unit's name, or grid.")] = None,
    out: Annotated[bool, typer.Option("--out", help="Take it out of service.")] = False,
    hold: Annotated[float | None, typer.Option(metavar="KW", help="Hold it here. A store charges below 0.")] = None,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help=f"{TIME} Default: now.")] = None,
    span: Annotated[str | None, typer.Option("--for", metavar="SPAN", help="Such as 45m, 3h or 2d.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help=TIME)] = None,
    reason: ReasonOption = "",
    clear: Annotated[bool, typer.Option("--clear", help="End all of the device's overrides.")] = False,
    show: Annotated[bool, typer.Option("--list", help="List the overrides that are active or to come.")] = False,
    by: ByOption = "",
    config_path: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """Take a unit out, or hold it at a power, for a time."""
    from dispatcher.cli import ordering
    from dispatcher.cli.status import override_line
    from dispatcher.cli.windows import read_window
    from dispatcher.config import load_config

    if out + (hold is not None) + clear + show != 1:
        raise InputError("Give one of --out, --hold KW, --clear and --list.")
    if (clear or show) and (start or span or until):
        raise InputError("--from, --for and --until go with --out or --hold.")
    if not (device or show):
        raise InputError("Name the device, as in `dispatcher override battery --out --for 3h --reason repair`.")
    desk = ordering.Desk(load_config(config_path), by, reason)
    if device and clear:
        desk.clear(device)
    elif device and not show:
        desk.override(device, hold, *read_window(desk.config, start, span, until, desk.now))
    orders = [order for order in desk.standing().orders if device in (None, order.device)]
    if as_json:
        print_json(json.dumps([order.model_dump(mode="json") for order in orders], indent=2, ensure_ascii=False))
    else:
        none = f"No override for {device}." if device else "No overrides."
        print("\n".join(override_line(order, dt.datetime.now(dt.UTC)) for order in orders) or none)


def pause(reason: ReasonOption, by: ByOption = "", config_path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Put every controller on local control, until `resume`. It needs no daemon."""
    from dispatcher.cli import ordering
    from dispatcher.config import load_config

    try:
        desk = ordering.Desk(load_config(config_path), by, reason)
    except InputError as error:
        raise InputError(f"NOT PAUSED: {ordering.STILL_FOLLOWING} {error}") from None
    desk.pause()
    print("Paused. The broker has told every controller to use local control, until `dispatcher resume`.")


def resume(reason: ReasonOption = "", by: ByOption = "", config_path: ConfigOption = DEFAULT_CONFIG) -> None:
    """End a pause."""
    from dispatcher.cli import ordering
    from dispatcher.config import load_config

    was_paused = ordering.Desk(load_config(config_path), by, reason).resume()
    print("Resumed." if was_paused else "Dispatch is not paused.")


def reload(reason: ReasonOption = "", by: ByOption = "", config_path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Have the daemon take up its edited configuration, with no gap in setpoints."""
    from dispatcher.cli import ordering

    try:
        config = open_site(config_path)
    except InputError as error:
        raise InputError(f"{ordering.NOT_RELOADED} {error}") from None
    answer = ordering.Desk(config, by, reason).reload(config_path)
    print(f"Reloaded. Changed: {', '.join(answer.keys) or 'nothing'}.")
    if answer.restart_keys:
        print(f"NOT taken up until the daemon is restarted: {', '.join(answer.restart_keys)}.")
