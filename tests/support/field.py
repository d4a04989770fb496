"""Made-up devices on loopback, served by Modbus and BACnet code that shares nothing with the gateway's."""

import json
import os
import select
import socket
import struct
import subprocess
import threading
import tty
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.broker import program, wait_until

PEERS = Path(__file__).parents[1] / "peers"
HOST = "127.0.0.1"


def words(form, number, low_first=False):
    packed = struct.pack(f">{form}", number)
    high_first = list(struct.unpack(f">{len(packed) // 2}H", packed))
    return high_first[::-1] if low_first else high_first


def cells(start, values):
    """Consecutive cells, from one such as "1/holding/100"."""
    stem, _, first = start.rpartition("/")
    return {f"{stem}/{int(first) + at}": value for at, value in enumerate(values)}


class Field:
    """tests/peers/field.js, which says how cells and faults are named."""

    def __init__(self):
        if not (PEERS / "node_modules").is_dir():
            pytest.skip("the npm peers are not installed: run `make peers`")
        command = [program("node"), PEERS / "field.js"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._lock, self._reservations = threading.Lock(), ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()
        self._reservations.close()

    def __getitem__(self, cell):
        return self.call("cells").get(cell)

    def call(self, *words):
        with self._lock:
            print(json.dumps(words), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())

    def modbus(self, most_connections=None):
        """Serves every unit on a new port. Bound but not listening, a socket keeps it while it is switched off."""
        reservation = self._reservations.enter_context(socket.socket())
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind((HOST, 0))
        self.call("serve_modbus", port := reservation.getsockname()[1], most_connections)
        return port

    def bacnet(self):
        port = 47808
        while port == 47808:  # the peer takes a sender on that port for itself
            with socket.socket(type=socket.SOCK_DGRAM) as free:
                free.bind((HOST, 0))
                port = free.getsockname()[1]
        self.call("serve_bacnet", port)
        return port

    def set(self, values):
        self.call("set", values)

    def fault(self, name, **fault):
        """With no fault, it clears the one that was set."""
        self.call("fault", str(name), fault)

    def writes(self, cell=None):
        """The values written to a cell, or every (cell, value)."""
        log = self.call("writes", 0)
        return [value for name, value, _ in log if name == cell] if cell else [(name, value) for name, value, _ in log]

    def wait_for(self, values):
        wait_until(lambda: values.items() <= (dict.fromkeys(values) | self.call("cells")).items(), f"{values}")

    def wait_for_reads(self, count):
        """So that a test can show that polls went by and nothing was written."""
        goal = self.call("counts")["reads"] + count
        wait_until(lambda: self.call("counts")["reads"] >= goal, f"{count} more reads")


def build_rtu_device(folder):
    if not Path("/usr/include/modbus/modbus.h").exists():
        pytest.skip("libmodbus-dev is not installed")
    subprocess.run([program("gcc"), PEERS / "rtu.c", "-o", folder / "rtu", "-lmodbus"], check=True)
    return folder / "rtu"


@contextmanager
def rtu_line(device, scheme):
    """tests/peers/rtu.c behind a second terminal, or behind a converter that passes bytes. Yields a URL and its log."""
    with ExitStack() as stack:

        def terminal():
            ends = os.openpty()
            tty.setraw(ends[1])
            for end in ends:
                stack.callback(os.close, end)
            return ends[0], os.ttyname(ends[1])

        far, path = terminal()
        log = device.with_name(f"{os.getpid()}-{far}.log")
        process = subprocess.Popen([device, path], stdout=stack.enter_context(log.open("w")))
        stack.callback(lambda: (process.kill(), process.wait()))
        wait_until(log.read_text, "libmodbus to start")
        if scheme == "modbus-rtu":
            (near, path), listener = terminal(), None
            url = f"modbus-rtu://{path}?baud=9600"
        else:
            near, listener = None, stack.enter_context(socket.create_server((HOST, 0)))
            url = f"modbus-rtu-tcp://{HOST}:{listener.getsockname()[1]}"
        ended = threading.Event()
        wire = threading.Thread(target=_carry, args=(far, near, listener, ended), daemon=True)
        wire.start()
        stack.callback(lambda: (ended.set(), wire.join()))
        yield url, log


def _carry(far, near, listener, ended):
    """As a converter does, it sends a late reply to whoever is connected by then."""
    with ExitStack() as connections:
        while not ended.is_set():
            for source in select.select([end for end in (far, near, listener) if end is not None], [], [], 0.05)[0]:
                data = b""
                if source is listener:
                    near = connections.enter_context(listener.accept()[0]).fileno()
                    break
                with suppress(OSError):
                    data = os.read(source, 512)
                    if near is not None:
                        os.write(near if source == far else far, data)
                if not data and source == near and listener:
                    near = None
