"""`dispatcher override`, `peak`, `pause`, `resume` and `reload`."""

import datetime as dt
import json
from typing import Annotated

import typer

from dispatcher.cli.check import never_answered
from dispatcher.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, open_site, print_json, say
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
    from dispatcher.cli.desk import Desk
    from dispatcher.cli.status import override_line
    from dispatcher.cli.windows import read_window
    from dispatcher.config import load_config

    if out + (hold is not None) + clear + show != 1:
        raise InputError("Give one of --out, --hold KW, --clear and --list.")
    if (clear or show) and (start or span or until):
        raise InputError("--from, --for and --until go with --out or --hold.")
    if not (device or show):
        raise InputError("Name the device, as in `dispatcher override battery --out --for 3h --reason repair`.")
    desk = Desk(load_config(config_path), by, reason)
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


def peak(
    period: Annotated[str | None, typer.Argument(metavar="[PERIOD]", help="Such as peak or off_peak.")] = None,
    power_kw: Annotated[float | None, typer.Argument(metavar="[KW]", help="As read from Taipower's meter.")] = None,
    reason: ReasonOption = "",
    by: ByOption = "",
    config_path: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """List this month's peaks of import, or correct one."""
    from dispatcher.cli.desk import Desk
    from dispatcher.config import load_config

    if (period is None) != (power_kw is None):
        raise InputError('Give a period and its peak, as in `dispatcher peak half_peak 98 --reason "meter read"`.')
    desk = Desk(load_config(config_path), by, reason)
    if period is not None and power_kw is not None:
        desk.set_peak(period, power_kw)
    peaks = desk.peaks()
    if as_json:
        print_json(json.dumps({"month": f"{desk.now:%Y-%m}", "peaks_kw": peaks}, indent=2))
    else:
        lines = (f"  {name:<17}{'not measured' if kw is None else f'{kw:.1f} kW'}" for name, kw in peaks.items())
        print(f"The highest quarter hours of {desk.now:%Y-%m}", *lines, sep="\n")


def pause(reason: ReasonOption, by: ByOption = "", config_path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Put every controller on local control, until `resume`. It needs no daemon."""
    from dispatcher.cli.desk import STILL_FOLLOWING, Desk
    from dispatcher.config import load_config

    try:
        desk = Desk(load_config(config_path), by, reason)
    except InputError as error:
        raise InputError(f"NOT PAUSED: {STILL_FOLLOWING} {error}") from None
    desk.pause()
    print("Paused. The broker has told every controller to use local control, until `dispatcher resume`.")


def resume(reason: ReasonOption = "", by: ByOption = "", config_path: ConfigOption = DEFAULT_CONFIG) -> None:
    """End a pause."""
    from dispatcher.cli.desk import Desk
    from dispatcher.config import load_config

    was_paused = Desk(load_config(config_path), by, reason).resume()
    print("Resumed." if was_paused else "Dispatch is not paused.")


def reload(reason: ReasonOption = "", by: ByOption = "", config_path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Have the daemon take up its edited configuration, with no gap in setpoints."""
    from dispatcher.cli.desk import NOT_RELOADED, Desk

    try:
        config = open_site(config_path)
    except InputError as error:
        raise InputError(f"{NOT_RELOADED} {error}") from None
    unanswered = never_answered(config) if config.operation.mode == "live" else []  # new plans have no answers yet
    answer = Desk(config, by, reason).reload(config_path)
    for warning in unanswered if "operation.mode" in answer.keys else ():
        say(f"warning: {warning}")
    print(f"Reloaded. Changed: {', '.join(answer.keys) or 'nothing'}.")
    if answer.restart_keys:
        print(f"NOT taken up until the daemon is restarted: {', '.join(answer.restart_keys)}.")
