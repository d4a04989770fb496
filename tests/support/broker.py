"""A real Mosquitto on a free loopback port, and a client that shares no code with the dispatcher's.

with Mosquitto(tmp_path, users={"dispatcher": "secret"}, acl="user dispatcher\\ntopic read #") as broker:
    config = site_config(tmp_path, mqtt=broker.section("dispatcher"))
    with Subscriber(broker, username="dispatcher") as subscriber:
        subscriber.wait_for("microgrid/xikou/plan/+").json
"""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import pytest
import trustme
from paho.mqtt.client import Client, MQTTv5, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion

PATIENCE_S = 60


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.02)
    return value


def program(name):
    path = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


class Mosquitto:
    """`with` starts and stops it. To have it come late, use `port` first and call `start` afterwards.

    users: names and passwords; without them anyone may connect.
    acl: the text of an ACL file.
    tls: listen with TLS. With `client_certificates`, demand one too.
    settings: further lines of its configuration.
    """

    def __init__(self, folder, *, users=None, acl=None, tls=False, client_certificates=False, settings=""):
        self._program = program("mosquitto")
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.folder = Path(tempfile.mkdtemp(prefix="mosquitto-", dir=folder))
        self.users, self.acl, self.settings = users or {}, acl, settings
        self.tls, self.client_certificates = tls or client_certificates, client_certificates
        self.ca_file, self.cert_file, self.key_file = (self.folder / f"{name}.pem" for name in ("ca", "cert", "key"))
        self.host, self._process = "127.0.0.1", None
        # Bound but not listening, this keeps the port from other tests while the broker is down.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind((self.host, 0))
        self.port = self._reservation.getsockname()[1]
        if self.tls:
            self._issue_certificates()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def __del__(self):
        if hasattr(self, "_reservation"):
            self.stop()
            self._reservation.close()

    def section(self, username=None, **changes):
        """The [mqtt] section that reaches this broker."""
        section = {"host": self.host, "port": self.port} | ({"username": username} if username else {})
        if self.tls:
            section |= {"tls": True, "ca_file": str(self.ca_file)}
        if self.client_certificates:
            section |= {"cert_file": str(self.cert_file), "key_file": str(self.key_file)}
        return section | changes

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def start(self):
        """It reads `users` and `acl` afresh, and retains nothing from an earlier run."""
        configuration = self.folder / "mosquitto.conf"
        # As root it would turn into the user `mosquitto`, who cannot read a test's folder.
        configuration.write_text(f"user {getpass.getuser()}\n{self.configuration()}\n")
        with (self.folder / "log").open("w") as log:
            self._process = subprocess.Popen([self._program, "-c", configuration], stdout=log, stderr=log)
        wait_until(lambda: " running" in self.log or self._process.poll() is not None, "Mosquitto to start")
        assert self._process.poll() is None, self.log
        return self

    def stop(self):
        """As in a power cut: no wills, no farewells."""
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def restart(self):
        self.stop()
        self.start()

    def freeze(self):
        """Connections stay open, but nothing is answered until `thaw`."""
        self._process.send_signal(signal.SIGSTOP)
        os.waitpid(self._process.pid, os.WUNTRACED)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def configuration(self):
        lines = [f"listener {self.port} {self.host}", f"allow_anonymous {str(not self.users).lower()}"]
        if self.users:
            lines.append(f"password_file {self.write_passwords()}")
        if self.acl is not None:
            (self.folder / "acl").write_text(self.acl + "\n")
            lines.append(f"acl_file {self.folder / 'acl'}")
        if self.tls:
            server = self.folder / "server.pem"
            lines += [f"cafile {self.ca_file}", f"certfile {server}", f"keyfile {server}"]
            lines.append(f"require_certificate {str(self.client_certificates).lower()}")
        return "\n".join([*lines, "set_tcp_nodelay true", self.settings])

    def write_passwords(self):
        path = self.folder / "passwords"
        path.write_text("".join(f"{name}:{password}\n" for name, password in self.users.items()))
        subprocess.run([program("mosquitto_passwd"), "-U", path], check=True, capture_output=True)
        return path

    def _issue_certificates(self):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        authority.issue_cert(self.host).private_key_and_cert_chain_pem.write_to_path(self.folder / "server.pem")
        client = authority.issue_cert("dispatcher.test")
        client.cert_chain_pems[0].write_to_path(self.cert_file)
        client.private_key_pem.write_to_path(self.key_file)


@dataclass(frozen=True)
class Received:
    topic: str
    payload: bytes
    retained: bool
    qos: int
    expiry_s: int | None

    @property
    def json(self):
        return json.loads(self.payload)


class Subscriber:
    """Subscribed by the time it is made. It does not reconnect: after a restart of the broker, make another."""

    def __init__(self, broker, topic="#", *, username=None):
        self.messages, self._answers = [], {}
        self._client = client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5, reconnect_on_failure=False)
        if username:
            client.username_pw_set(username, broker.users[username])
        if broker.tls:
            client.tls_set(str(broker.ca_file), str(broker.cert_file), str(broker.key_file))
        self._lock = threading.Lock()
        client.on_message = self._on_message
        client.on_subscribe = client.on_publish = client.on_unsubscribe = self._on_answer
        client.connect(broker.host, broker.port)
        client.loop_start()
        wait_until(client.is_connected, "the subscriber to connect")
        self._answer(client.subscribe(topic, qos=1)[1])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, payload, *, retain=False):
        """Send bytes, text, or anything else as JSON. Returns whether the broker took it."""
        body = payload if isinstance(payload, bytes | str) else json.dumps(payload, default=str)
        return not self._answer(self._client.publish(topic, body, qos=1, retain=retain).mid).is_failure

    def received(self, pattern="#"):
        """The messages so far whose topic matches the filter."""
        with self._lock:
            return [message for message in self.messages if topic_matches_sub(pattern, message.topic)]

    def wait_for(self, pattern, where=lambda message: True, timeout_s=PATIENCE_S):
        """The newest message under the filter that meets `where`, once there is one."""
        return wait_until(lambda: list(filter(where, self.received(pattern))), pattern, timeout_s)[-1]

    def catch_up(self):
        """Return once all that the broker had for us has arrived, so that a test can show that nothing came."""
        count = None
        while count != len(self.messages):
            count = len(self.messages)
            for _ in range(2):
                self._answer(self._client.unsubscribe("never/subscribed")[1])
        return self

    def _answer(self, packet):
        wait_until(lambda: packet in self._answers, "the broker's answer")
        return self._answers.pop(packet)

    def _on_answer(self, _client, _data, packet, code, _properties):
        self._answers[packet] = code

    def _on_message(self, _client, _data, message):
        expiry_s = getattr(message.properties, "MessageExpiryInterval", None)
        with self._lock:
            self.messages.append(Received(message.topic, message.payload, bool(message.retain), message.qos, expiry_s))
