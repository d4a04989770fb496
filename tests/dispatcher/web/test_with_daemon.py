"""The page as the real daemon serves it, beside a real broker."""

import datetime as dt
import json
import socket
import time
from contextlib import contextmanager

import paho.mqtt.publish
import requests

from dispatcher.daemon.service import Daemon
from dispatcher.web.server import serve
from forecasts.cwa.sample import sample_reply
from tests.support.broker import Mosquitto, Subscriber, wait_until
from tests.support.control_room import NOW, TODAY
from tests.support.cwa_server import KEY, CwaServer, good
from tests.support.site import site_config


@contextmanager
def running(folder, broker, **sections):
    began = time.monotonic()
    with CwaServer(good(sample_reply(NOW.replace(hour=17, minute=30), "烈嶼鄉"))) as cwa:
        config = site_config(
            folder, mqtt=broker.section(), weather={"base_url": cwa.url}, solver={"engine": "milp"}, **sections
        )
        daemon = Daemon(config, clock=lambda: NOW + dt.timedelta(seconds=time.monotonic() - began), api_key=KEY)
        daemon.start(serve)
        try:
            yield daemon
        finally:
            daemon.stop()


def test_the_page_follows_the_daemon(tmp_path):
    with Mosquitto(tmp_path) as broker, running(tmp_path, broker) as daemon, requests.Session() as session:
        session.trust_env = False

        def get(path=""):
            return session.get(daemon.page_url + path, timeout=60)

        wait_until(lambda: 'dispatcher_plan_delivered{day="tomorrow"} 1' in get("metrics").text)
        wait_until(lambda: get("healthz").ok)
        page = get().text
        assert page.count('<figure class="chart">') == 10
        assert all(text in page for text in ("Shadow mode", "alarm-plan_degraded", "CWA forecast", "Proven to score"))
        assert "<b>Note</b>" not in page  # the title of a code that the catalogue lacks
        plan_id = daemon.status().plans[0].plan_id
        assert get(f"plans/{plan_id}/plan.json").json()["date"] == str(TODAY)

        answer = json.dumps({"plan_id": plan_id, "status": "rejected", "reason": "<b>too hot</b>"})
        paho.mqtt.publish.single("microgrid/xikou/ack/battery", answer, 1, hostname="127.0.0.1", port=broker.port)
        wait_until(lambda: "alarm-ack_rejected" in get().text)
        assert "&lt;b&gt;too hot" in get().text

        broker.stop()
        wait_until(lambda: "alarm-broker_down" in get().text)
        assert KEY not in get().text + get("metrics").text


def test_plans_go_out_when_the_port_is_taken(tmp_path, caplog):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        Mosquitto(tmp_path) as broker,
        Subscriber(broker) as subscriber,
        running(tmp_path, broker, web={"port": taken.getsockname()[1]}) as daemon,
    ):
        assert subscriber.wait_for(f"microgrid/xikou/plan/{TODAY}").json["steps"]
        assert daemon.page_url is None
        assert "The page cannot be served" in caplog.text
