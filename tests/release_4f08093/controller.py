"""A controller for one machine. Replace `drive` with calls to the real one.

python examples/controller.py battery --max-kw 80 --host 127.0.0.1

With MQTT_PASSWORD set, it logs in under its device's name.
"""

import argparse
import datetime as dt
import os
import time
from contextlib import suppress

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from dispatcher.controller import Command, Controller
from dispatcher.mqtt.payloads import Order

TELEMETRY_EVERY_S = 30


def drive(command: Command | None) -> float:
    """Set the machine, and return its measured output in kW."""
    if command is None:
        print("local control", flush=True)
        return 0.0
    print(f"{command.order.role} {command.order.power_kw} kW, from the {command.source}", flush=True)
    return command.order.power_kw


def now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)


def connect(controller: Controller, options: argparse.Namespace) -> Client:
    def on_connect(client, _data, _flags, code, _properties):
        if code.is_failure:
            print(f"the broker refused the connection: {code}", flush=True)
        else:
            client.subscribe([(topic, 1) for topic in controller.subscriptions])

    def on_message(client, _data, message):
        if ack := controller.receive(message.topic, message.payload, now()):
            client.publish(ack.topic, ack.payload, qos=1)

    client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
    client.on_connect, client.on_message = on_connect, on_message
    if password := os.environ.get("MQTT_PASSWORD"):
        client.username_pw_set(options.device, password)
    if options.ca_file:
        client.tls_set(options.ca_file)
    client.reconnect_delay_set(1, 10)
    client.connect_async(options.host, options.port)
    client.loop_start()
    return client


def main() -> None:
    parser = argparse.ArgumentParser(description="Follow the dispatcher's plans for one device.")
    parser.add_argument("device")
    parser.add_argument("--max-kw", type=float, required=True, help="reject plans that ask for more")
    parser.add_argument("--site", default="xikou")
    parser.add_argument("--host", default="localhost")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--ca-file", help="use TLS, and trust this authority")
    options = parser.parse_args()

    def objection(order: Order) -> str | None:
        return f"{order.power_kw} kW is beyond {options.max_kw} kW" if abs(order.power_kw) > options.max_kw else None

    controller = Controller(options.site, options.device, objection)
    client = connect(controller, options)
    followed, report_at = None, 0.0
    # Ask often, and not only when a message comes: leases and steps end without one.
    while True:
        command = controller.command(now())
        if command != followed or time.monotonic() >= report_at:
            reading = controller.telemetry(now(), power_kw=drive(command), available=True)
            if client.is_connected():  # else paho would keep it, and send it late
                client.publish(reading.topic, reading.payload, qos=1)
            followed, report_at = command, time.monotonic() + TELEMETRY_EVERY_S
        time.sleep(0.2)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
