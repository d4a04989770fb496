"""`dispatcher gateway`."""

import logging
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dispatcher.cli.common import CouldNotError, log_to_standard_error
from dispatcher.daemon import systemd

if TYPE_CHECKING:
    from dispatcher.gateway.settings import Settings

log = logging.getLogger(__name__)


def gateway(
    config_path: Annotated[Path, typer.Option("--config", metavar="FILE", help="The gateway's file.")] = Path(
        "gateway.toml"
    ),
    check: Annotated[bool, typer.Option("--check", help="Read and show each point, and write nothing.")] = False,
) -> None:
    """Drive machines and read meters over Modbus, BACnet and MQTT, until stopped."""
    import asyncio

    from dispatcher.config.secrets import read_secret
    from dispatcher.gateway import commissioning
    from dispatcher.gateway.settings import load_settings

    settings, password = load_settings(config_path), read_secret("MQTT_PASSWORD")
    if check:
        logging.getLogger("dispatcher.gateway").addHandler(logging.NullHandler())  # its report says it all
        print(f"ok    configuration: {config_path}, site {settings.site}", flush=True)
        raise typer.Exit(0 if asyncio.run(commissioning.check(settings, password, print)) else 1)
    log_to_standard_error()
    if unreleased := asyncio.run(_serve(settings, password)):
        raise CouldNotError(
            f"NOT RELEASED: {', '.join(unreleased)}. Each may keep its last order: switch it to local control by hand. "
            "The next start tries again."
        )
    log.info("Stopped. No device is under the gateway's control.")


async def _serve(settings: "Settings", password: str | None) -> list[str]:
    import asyncio

    from dispatcher.gateway.service import Gateway

    running = Gateway(settings, password)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, running.stop)
    log.info("Running the gateway of %s for: %s.", settings.site, ", ".join(settings.devices))
    systemd.notify("READY=1")
    return await running.run(lambda: systemd.notify("WATCHDOG=1"))
