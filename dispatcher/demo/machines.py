"""Simulated controllers and a load meter, each a client of the broker."""

import datetime as dt
import threading
from collections.abc import Sequence
from functools import partial

from paho.mqtt.client import CallbackOnMessage, Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from dispatcher.controller import Controller
from dispatcher.demo.world import World
from dispatcher.mqtt.messages import Message
from dispatcher.mqtt.payloads import LoadTelemetry
from dispatcher.mqtt.topics import Topics
from dispatcher.records.readings import LOADS

REPORT_EVERY_S = 10


class Machines:
    """The controllers know only what the broker brings them."""

    def __init__(self, world: World) -> None:
        self._world, self._config = world, world.config
        self.controllers = [Controller(self._config.site.id, device) for device in self._config.plan_devices]
        self._clients: dict[str, Client] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="machines", daemon=True)

    def start(self) -> None:
        """Returns once all are listening."""
        for controller in self.controllers:
            self._connect(controller.device, controller.subscriptions, partial(self._receive, controller))
        self._connect(LOADS, [Topics(self._config.site.id).status], None)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        for client in self._clients.values():
            client.disconnect()
        for client in self._clients.values():
            client.loop_stop()

    def _connect(self, name: str, topics: Sequence[str], on_message: CallbackOnMessage | None) -> None:
        """One at a time: amqtt drops a client that connects while another subscribes."""
        subscribed = threading.Event()
        self._clients[name] = client = Client(CallbackAPIVersion.VERSION2)

        def subscribe(*_: object) -> None:
            client.subscribe([(topic, 1) for topic in topics])

        client.on_connect = subscribe
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = on_message
        client.connect(self._config.mqtt.host, self._config.mqtt.port)
        client.loop_start()
        if not subscribed.wait(self._config.mqtt.timeout_s):
            raise TimeoutError(f"the demo's broker did not answer {name}.")

    def _receive(self, controller: Controller, _client: Client, _data: object, message: MQTTMessage) -> None:
        if ack := controller.receive(message.topic, bytes(message.payload), self._world.clock()):
            self._send(controller.device, ack)

    def _run(self) -> None:
        pause_s = 0.05
        while not self._stopping.wait(pause_s):
            now = self._world.clock()
            orders = {each.device: command.order for each in self.controllers if (command := each.command(now))}
            if len(orders) == len(self.controllers) and self._world.run_until(now, orders):
                self._report(now)
                pause_s = REPORT_EVERY_S

    def _report(self, now: dt.datetime) -> None:
        plant = self._world.plant
        for controller in self.controllers:
            power_kw, soc = plant.power_kw[controller.device], plant.socs.get(controller.device)
            self._send(controller.device, controller.telemetry(now, power_kw=power_kw, soc=soc, available=True))
        reading = LoadTelemetry(time=now, **plant.loads).model_dump_json()
        self._send(LOADS, Message(Topics(self._config.site.id).telemetry(LOADS), reading.encode()))

    def _send(self, sender: str, message: Message) -> None:
        self._clients[sender].publish(message.topic, message.payload, qos=1)
