"""The service behind `dispatcher run`. `service.Daemon` joins the parts, and is the place to start reading."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dispatcher.daemon.service import Daemon

__all__ = ["Daemon"]


def __getattr__(name: str) -> object:
    """`Daemon` brings in pandas and pvlib, which a user of `levels` alone should not pay for."""
    if name != "Daemon":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dispatcher.daemon.service import Daemon

    return Daemon
