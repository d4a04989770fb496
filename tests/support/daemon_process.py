"""`dispatcher run` as a real process, on the real clock."""

import datetime as dt
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from dispatcher.config import load_config
from dispatcher.daemon.offline_status import offline_status
from forecasts.cwa.sample import sample_reply
from tests.support.broker import PATIENCE_S, wait_until
from tests.support.cwa_server import KEY, good
from tests.support.simulation import TOWNSHIP
from tests.support.site import write_site


def forecast_of_now():
    return good(lambda: sample_reply(dt.datetime.now(dt.UTC), TOWNSHIP))


def write_noon_site(folder, broker, cwa, base="site", **sections):
    """A site in the zone where it is now about noon, so that no midnight or `plan_at` comes into a test by chance."""
    usual = {
        "site": {"timezone": f"Etc/GMT{dt.datetime.now(dt.UTC).hour - 12:+d}"},
        "mqtt": broker.section(),
        "weather": {"base_url": cwa.url},
        "solver": {"engine": "milp"},
    }
    merged = sections | {name: section | sections.get(name, {}) for name, section in usual.items()}
    return write_site(folder, base, **merged)


class DaemonProcess:
    """`with` starts it, and kills it if it is still there at the end."""

    def __init__(self, config_path, **environment):
        self.config_path, self.environment = config_path, {"CWA_API_KEY": KEY} | environment

    def __enter__(self):
        descriptor, self._log = tempfile.mkstemp(".log", dir=self.config_path.parent)
        command = [sys.executable, "-m", "dispatcher", "run", "--config", self.config_path]
        self.process = subprocess.Popen(
            command, env=os.environ | self.environment, stdout=descriptor, stderr=descriptor
        )
        os.close(descriptor)
        return self

    def __exit__(self, error, *_):
        self.process.kill()
        self.process.wait()
        if error:
            print(self.log)

    @property
    def config(self):
        return load_config(self.config_path)

    @property
    def today(self):
        return dt.datetime.now(self.config.zone).date()

    @property
    def log(self):
        return Path(self._log).read_text(encoding="utf-8", errors="replace")

    def status(self):
        return offline_status(self.config, dt.datetime.now(dt.UTC))

    def wait_for_status(self, holds, what):
        config = self.config

        def found():
            assert self.process.poll() is None, "the daemon has ended"
            status = offline_status(config, dt.datetime.now(dt.UTC))
            return holds(status) and status

        return wait_until(found, what, 2 * PATIENCE_S)

    def wait_for_alarm(self, code):
        status = self.wait_for_status(lambda status: any(alarm.code == code for alarm in status.alarms), code)
        return next(alarm for alarm in status.alarms if alarm.code == code)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)
