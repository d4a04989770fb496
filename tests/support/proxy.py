"""A loopback relay before a real Mosquitto, to watch its packets or to give it another broker's habits."""

import socket
import threading
from contextlib import suppress

PUBLISH, SUBSCRIBE = 3, 8


def packets(connection):
    """Each MQTT packet, as (type, all its bytes)."""
    stream = connection.makefile("rb")
    while head := stream.read(1):
        length, shift, more = 0, 0, True
        while more and (byte := stream.read(1)):
            head, length, shift, more = head + byte, length | (byte[0] & 127) << shift, shift + 7, byte[0] & 128
        yield head[0] >> 4, head + stream.read(length)


class Proxy:
    """sent: the clients' packets so far. passes(packet, subscriptions): whether a retained message reaches a client,
    given the client's SUBSCRIBE packets so far.
    """

    def __init__(self, broker, passes=lambda packet, subscriptions: True):
        self._broker, self._passes, self.sent = broker, passes, []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def published(self):
        return [packet for kind, packet in self.sent.copy() if kind == PUBLISH]

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self._server.accept()[0],), daemon=True).start()

    def _relay(self, client):
        subscriptions = bytearray()
        with client, socket.create_connection((self._broker.host, self._broker.port)) as broker, suppress(OSError):
            threading.Thread(target=self._answer, args=(broker, client, subscriptions), daemon=True).start()
            for kind, packet in packets(client):
                self.sent.append((kind, packet))
                if kind == SUBSCRIBE:
                    subscriptions += packet
                broker.sendall(packet)
            broker.shutdown(socket.SHUT_RDWR)

    def _answer(self, broker, client, subscriptions):
        with suppress(OSError):
            for kind, packet in packets(broker):
                if not (kind == PUBLISH and packet[0] & 1) or self._passes(packet, subscriptions):
                    client.sendall(packet)


def only_by_name(packet, subscriptions):
    """As AWS IoT: a retained message goes only to a subscription that names its topic. For packets under 128 bytes."""
    return packet[2 : 4 + packet[3]] in subscriptions
