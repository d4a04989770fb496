"""`dispatcher write`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dispatcher.cli.common import FolderArgument, write_new

# Named one by one, since a site keeps its secrets in a checkout's deploy/ too.
DEPLOY_FILES = (
    "dispatcher.service",
    "dispatcher-gateway.service",
    "dispatcherctl",
    "time-wait.conf",
    "Dockerfile",
    "compose.yaml",
    "alerts.yml",
    "mosquitto/mosquitto.conf",
    "mosquitto/acl",
    "schemas/*.schema.json",
)


class Shipped(StrEnum):
    CONTROLLER = "controller"
    GATEWAY = "gateway"
    TARIFF = "tariff"
    DEPLOY = "deploy"


def write(
    what: Annotated[Shipped, typer.Argument(help="controller.py, gateway.toml, tariff.toml, or the folder deploy/.")],
    folder: FolderArgument = Path(),
) -> None:
    """Write out an example controller or gateway, Taipower's prices, or the files for deploying."""
    package = Path(__file__).resolve().parents[1]
    root = package / "shipped" if (package / "shipped").is_dir() else package.parent  # a wheel, or a checkout
    if what is Shipped.CONTROLLER:
        sources = {"controller.py": root / "examples" / "controller.py"}
    elif what is Shipped.GATEWAY:
        sources = {"gateway.toml": root / "examples" / "gateway.toml"}
    elif what is Shipped.TARIFF:
        sources = {"tariff.toml": package.parent / "forecasts" / "tariffs" / "taipower.toml"}
    else:
        paths = (path for pattern in DEPLOY_FILES for path in sorted((root / "deploy").glob(pattern)))
        sources = {path.relative_to(root).as_posix(): path for path in paths}
    write_new(folder, {name: path.read_text(encoding="utf-8") for name, path in sources.items()})
    for name in sources:
        print(f"Wrote {folder / name}")
    if what is Shipped.TARIFF:
        print('Put the new prices and their dates into it. Then add editions = "tariff.toml" under [tariff].')
    if what is Shipped.DEPLOY:
        print("The Dockerfile builds from the project's source, which compose.yaml expects in the folder above it.")
