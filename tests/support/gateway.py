"""The gateway in a thread or as a process, and a stand-in for the daemon that sends it orders over Mosquitto."""

import asyncio
import datetime as dt
import itertools
import json
import os
import signal
import struct
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import asynccontextmanager, closing, suppress

from dispatcher.gateway.service import Gateway
from dispatcher.gateway.settings import load_settings
from tests.support.broker import PATIENCE_S, Subscriber, wait_until

ROOT = "microgrid/hotel/"


def write_gateway(folder, broker, links, devices, site="hotel", username=None, timeout_s=None):
    """`links` holds URLs by name, and `devices` is TOML."""
    lines = [f'site = "{site}"', "[mqtt]", *(f"{k} = {json.dumps(v)}" for k, v in broker.section(username).items())]
    for name, url in links.items():
        lines += [f"[links.{name}]", f'url = "{url}"', *([f"timeout_s = {timeout_s}"] if timeout_s else [])]
    (folder / "gateway.toml").write_text("\n".join([*lines, devices]), encoding="utf-8")
    return folder / "gateway.toml"


@asynccontextmanager
async def unruly_rtu_unit(busy):
    """Unit 1 behind a converter. It has functions 3 and 6, and ignores any other. Yields its URL and its registers.

    It loses its first request. If `busy`, it does carry that out, but answers only as the second comes, and drops that.
    """
    registers, requests, replies = {}, itertools.count(), []

    def answer(frame):
        if frame[1] not in (3, 6):
            return b""
        address, number = struct.unpack(">HH", frame[2:6])
        if frame[1] == 6:
            registers[address] = number
            return frame
        body = struct.pack(f">3B{number}H", 1, 3, 2 * number, *(registers.get(address + at, 0) for at in range(number)))
        check = 0xFFFF
        for byte in body:
            check ^= byte
            for _ in range(8):
                check = check >> 1 ^ 0xA001 * (check & 1)
        return body + struct.pack("<H", check)

    async def serve(reader, writer):
        with closing(writer), suppress(OSError):
            while frame := await reader.read(256):
                if next(requests):
                    writer.write(replies.pop() if replies else answer(frame))
                elif busy:
                    replies.append(answer(frame))

    with closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as server:
        yield f"modbus-rtu-tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", registers


class GatewayThread:
    """Connected by the time it is made. `ahead` moves its clock."""

    def __init__(self, path):
        self.ahead, self._ended, started = dt.timedelta(), Future(), Future()

        async def run():
            try:
                self.gateway = Gateway(load_settings(path), None, lambda: dt.datetime.now(dt.UTC) + self.ahead)
                started.set_result(asyncio.get_running_loop())
                self._ended.set_result(await self.gateway.run())
            except Exception as error:
                (self._ended if started.done() else started).set_exception(error)

        self._thread = threading.Thread(target=lambda: asyncio.run(run()), daemon=True)
        self._thread.start()
        self._loop = started.result(PATIENCE_S)
        wait_until(lambda: not self.gateway.broker.problem, "the gateway to connect")

    def stop(self):
        """Returns the devices that were not released."""
        if not self._ended.done():
            self._loop.call_soon_threadsafe(self.gateway.stop)
        self._thread.join(PATIENCE_S)
        return self._ended.result(0)


class GatewayProcess:
    """`with` starts it, waits until it is connected, and kills it if it is still there at the end."""

    def __init__(self, path, **environment):
        self._path, self._environment = path, environment

    def __enter__(self):
        command = [sys.executable, "-m", "dispatcher", "gateway", "--config", self._path]
        with self._path.with_suffix(".log").open("w") as log:
            self.process = subprocess.Popen(command, env=os.environ | self._environment, stdout=log, stderr=log)
        wait_until(lambda: "Connected" in self.log or self.process.poll() is not None, "the gateway to connect")
        assert self.process.poll() is None, self.log
        return self

    def __exit__(self, error, *_):
        self.stop(signal.SIGKILL)
        if error:
            print(self.log)

    @property
    def log(self):
        return self._path.with_suffix(".log").read_text(encoding="utf-8")

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)


class Orders(Subscriber):
    """It sends what the daemon would, written from docs/controllers.md."""

    def __init__(self, broker, topic="#"):
        super().__init__(broker, topic)
        self._revisions = itertools.count(1)

    def order(self, device, power_kw, mode="live", role="follow", wait=True, **keys):
        now = dt.datetime.now(dt.UTC)
        lease = {"issued_at": now, "valid_until": now + dt.timedelta(seconds=180), "revision": next(self._revisions)}
        order = {"power_kw": power_kw, "role": role, "mode": mode, "plan_id": "made-up"}
        topic, payload = f"{ROOT}setpoint/{device}", json.dumps(order | lease | keys, default=str)
        assert self.publish(topic, payload) if wait else self._client.publish(topic, payload, qos=1).rc == 0

    def pause(self, device):
        self.order(device, 0.0, mode="shadow", plan_id="paused")

    def schedule(self, device, *powers_kw, mode="live"):
        """Hourly steps from now, retained. Returns the plan's id."""
        now, revision = dt.datetime.now(dt.UTC), next(self._revisions)
        starts = [now + dt.timedelta(hours=hour) for hour in range(len(powers_kw) + 1)]
        steps = [
            {"start": start, "duration_s": 3600, "power_kw": kw, "role": "follow"}
            for start, kw in zip(starts, powers_kw, strict=False)
        ]
        heading = {"site": "hotel", "device": device, "date": "2027-01-01", "plan_id": f"plan-{revision}"}
        body = {"revision": revision, "mode": mode, "valid_from": now, "valid_until": starts[-1], "steps": steps}
        assert self.publish(f"{ROOT}schedule/{device}/2027-01-01", heading | body, retain=True)
        return heading["plan_id"]

    def answer(self, device, plan_id):
        return self.wait_for(f"{ROOT}ack/{device}", lambda message: message.json["plan_id"] == plan_id).json

    def readings(self, device):
        return [message.json for message in self.received(f"{ROOT}telemetry/{device}")]

    def reading(self, device, without=(), **values):
        """The next one that has these values, and lacks the keys in `without`."""
        seen = len(self.readings(device))

        def found():
            fresh = self.readings(device)[seen:]
            return [each for each in fresh if values.items() <= each.items() and not each.keys() & set(without)]

        return wait_until(found, f"{device} to report {values}")[0]
