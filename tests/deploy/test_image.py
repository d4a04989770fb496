"""What can be tried of the Dockerfile and the Compose file without a Docker engine."""

import json
import os
import re
import subprocess
import sys

import pytest
import yaml

from dispatcher.config import load_config
from dispatcher.gateway.service import RELEASE_LIMIT_S
from dispatcher.gateway.settings import load_settings
from dispatcher.records.status import Status
from dispatcher.web.server import serve
from tests.support.link import NOW
from tests.support.shipped_broker import DEPLOY
from tests.support.site import site_config

DOCKERFILE = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANUAL = (DEPLOY.parent / "docs" / "deploying.md").read_text(encoding="utf-8")


def instructions(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


def mounts(service):
    return [volume.split(":")[1] for volume in SERVICES[service]["volumes"]]


def test_the_build_sees_what_it_copies_and_nothing_else():
    copied = {source for line in instructions("COPY") if "--from" not in line for source in line.split()[:-1]}
    ignored = (DEPLOY.parent / ".dockerignore").read_text().splitlines()
    assert "*" in ignored
    assert copied == {line[1:] for line in ignored if line.startswith("!")}
    assert all((DEPLOY.parent / source).exists() for source in copied)


def test_the_containers_settings_reach_their_volumes_secrets_and_broker():
    service = SERVICES["dispatcher"]
    environment = dict(pair.split("=") for pair in instructions("ENV")[0].split()) | service["environment"]
    config = load_config(DEPLOY.parent / "config.toml", environment)
    assert mounts("dispatcher") == [instructions("WORKDIR")[-1], str(config.journal.path.parent)]
    assert service["ports"] == [f"127.0.0.1:8080:{config.web.port}"]
    secrets = {environment[f"{name}_FILE"] for name in ("CWA_API_KEY", "MQTT_PASSWORD", "NOTIFY_URLS")}
    assert secrets == {f"/run/secrets/{name}" for name in service["secrets"]}
    broker = (DEPLOY / "mosquitto" / "mosquitto.conf").read_text()
    assert f"listener {config.mqtt.port}\n" in broker
    assert f"password_file /run/secrets/{SERVICES[config.mqtt.host]['secrets'][0]}\n" in broker
    assert all(f" {folder}/" in broker for folder in mounts(config.mqtt.host))
    assert f"user {config.mqtt.username}\n" in (DEPLOY / "mosquitto" / "acl").read_text()


def test_the_gateways_container_has_its_state_its_login_and_time_to_release():
    service = SERVICES["gateway"]
    settings = load_settings(DEPLOY.parent / "examples" / "gateway.toml", service["environment"])
    assert mounts("gateway") == [instructions("WORKDIR")[-1], str(settings.state.path.parent)]
    assert [service["environment"]["MQTT_PASSWORD_FILE"]] == [f"/run/secrets/{name}" for name in service["secrets"]]
    assert settings.mqtt.host in service["depends_on"]
    assert f"user {settings.mqtt.username}\n" in (DEPLOY / "mosquitto" / "acl").read_text()
    assert int(service["stop_grace_period"].removesuffix("s")) > RELEASE_LIMIT_S


def test_the_manual_gives_each_private_key_to_the_user_that_reads_it():
    owners = {key: f"{user}:{group}" for user, group, key in re.findall(r"-o (\d+) -g (\d+) -m 0600 (\S+)", MANUAL)}
    assert owners == {"broker.key": SERVICES["mosquitto"]["user"], "dispatcher.key": instructions("USER")[-1]}


def test_the_manual_keeps_each_of_composes_variables_in_its_env_file():
    used = set(re.findall(r"\$\{(\w+)", (DEPLOY / "compose.yaml").read_text()))
    assert set(re.findall(r"^echo (\w+)=\S+ >> \.env", MANUAL, re.MULTILINE)) == used | {"COMPOSE_PROFILES"}


def test_neither_container_runs_as_root():
    for user in (instructions("USER")[-1], SERVICES["mosquitto"]["user"]):
        assert all(int(number) > 0 for number in user.split(":"))


@pytest.mark.parametrize(("healthy", "exit_status"), [(True, 0), (False, 1)])
def test_the_health_check_follows_the_page(tmp_path, healthy, exit_status):
    status = Status(state="online", site="xikou", mode="live", time=NOW, last_tick=NOW, healthy=healthy)
    _, *arguments = json.loads(instructions("HEALTHCHECK")[0].partition("CMD")[2])
    page = serve(site_config(tmp_path), lambda: status, lambda: None)
    try:
        environment = os.environ | {"DISPATCHER_WEB__PORT": page.url.rstrip("/").rpartition(":")[2]}
        check = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    finally:
        page.stop()
    assert (check.returncode, check.stderr) == (exit_status, b"")
