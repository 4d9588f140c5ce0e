"""docs/schema/ and the examples in docs/reference/mqtt.md, held against the daemon."""

import asyncio
import fnmatch
import json
import re
import shutil
import subprocess
import tomllib
from datetime import datetime

import pytest
from jsonschema import Draft202012Validator
from paho.mqtt.client import topic_matches_sub

from bmsd.balancing.reasons import Reason
from bmsd.commands import COMMANDS
from bmsd.outputs.mqtt.local_broker import HOST, Broker
from bmsd.report.payloads import CellPayload, StatePayload
from bmsd.settings.mqtt import MqttSettings
from tests.outputs.running import is_bleeding, running
from tests.support import PATIENCE_S, ROOT, Subscriber, needs_mosquitto
from tools import make_schema

PAGE = (ROOT / "docs/reference/mqtt.md").read_text()
STATE, COMMAND, RESULT = (f"bmsd/shed/{name}" for name in ("state", "command", "command/result"))


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)


def schema(name):
    return Draft202012Validator(json.loads((make_schema.FOLDER / f"{name}.json").read_text()))


def test_the_schemas_are_current():
    assert {file.name: file.read_text() for file in make_schema.FOLDER.iterdir()} == make_schema.files(), (
        "run `make docs`"
    )


@pytest.mark.parametrize("board", sorted(file.stem for file in (ROOT / "config").glob("*.toml")))
async def test_real_payloads_fit_the_schemas_with_and_without_readings(tmp_path, broker, subscriber, board):
    async with running(tmp_path, broker.port, board, commands=True) as service:
        live = await subscriber.next(STATE, lambda state: state["voltage_v"])
        subscriber.send(COMMAND, {"command": "resume", "id": 1})
        schema("result").validate(await subscriber.next(RESULT))
        service.board.bus.faults.silent = True
        schema("event").validate(await subscriber.next("bmsd/shed/event"))
        schema("state").validate(await subscriber.next(STATE, lambda state: state["voltage_v"] is None))
    schema("state").validate(live)
    assert live.keys() == StatePayload.__required_keys__
    assert not schema("state").is_valid(live | {"voltage_v": "high"})


def test_the_page_names_every_key_and_its_json_fits_the_schemas():
    assert {*StatePayload.__annotations__, *CellPayload.__annotations__} <= set(re.findall(r"`(\w+)`", PAGE))
    for name, text in zip(("event", "result"), blocks("json"), strict=True):
        schema(name).validate(json.loads(text))
    commands = [json.loads(text) for text in re.findall(r'`(\{"command".*?\})`', PAGE)]
    assert [command["command"] for command in commands] == list(COMMANDS)
    for command in commands:
        schema("command").validate(command)
        COMMANDS[command["command"]].model_validate(command)
    assert not schema("command").is_valid({"command": "bleed", "cell": 3, "seconds": 3601})
    assert MqttSettings.model_validate(tomllib.loads(blocks("toml")[0])["mqtt"]).address[1] == 8883


@needs_mosquitto
@pytest.mark.skipif(
    not (shutil.which("mosquitto_rr") and shutil.which("jq")), reason="needs the clients and jq"
)
async def test_the_shell_examples_print_what_they_promise(tmp_path, broker, subscriber):
    def shell(line):
        line = re.sub(r"^\w+", rf"\g<0> -h {HOST} -p {broker.port} -W {PATIENCE_S}", line)
        return subprocess.check_output(["bash", "-o", "pipefail", "-c", line], text=True).strip()

    async with running(
        tmp_path, broker.port, commands=True, plain_topics=True, publish_interval_s=0.1
    ) as service:
        await subscriber.next("bmsd/shed/availability", lambda said: said == "online")
        lines = "".join(blocks("sh")).splitlines()
        there, cells, reasons, volts, result = [await asyncio.to_thread(shell, line) for line in lines]
    cells_v = service.board.bench.cells_v
    assert there == "bmsd/shed/availability online"
    assert json.loads(cells) == pytest.approx(list(cells_v), abs=0.01)
    assert len([Reason(word) for word in reasons.split()]) == len(cells_v)
    assert float(volts) == pytest.approx(sum(cells_v), abs=0.1)
    assert json.loads(result) == json.loads(blocks("json")[1])


@needs_mosquitto
async def test_under_the_acls_all_works_but_a_dashboard_cannot_command(tmp_path, monkeypatch):
    (tmp_path / "acl").write_text(blocks("acl")[0])
    (passwords := tmp_path / "passwd").write_text("shed:word\nhomeassistant:word\ndashboard:word\n")
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True)
    options = blocks("conf")[0].replace("listener 1883", "").replace("/etc/mosquitto", str(tmp_path))
    monkeypatch.setenv("BMSD_MQTT_PASSWORD", "word")

    def login(name):
        return Subscriber(broker.port, prepare=lambda client: client.username_pw_set(name, "word"))

    with Broker(options=options) as broker, login("homeassistant") as home, login("dashboard") as dashboard:
        async with running(tmp_path, broker.port, username="shed", commands=True, home_assistant=True):
            await home.next("homeassistant/device/bmsd_shed/config")
            await dashboard.next(STATE)
            dashboard.send(COMMAND, {"command": "pause", "id": "dashboard"})
            home.send(COMMAND, {"command": "resume", "id": "home"})
            assert (await home.next(RESULT))["id"] == "home"


def flattened(value, path=()):
    """Field names as Telegraf's `json` parser documents them."""
    if not isinstance(value, dict | list):
        return {"_".join(path): value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, each in items for name, leaf in flattened(each, (*path, str(key))).items()}


async def test_all_that_the_telegraf_example_names_is_in_a_real_payload(tmp_path, broker, subscriber):
    async with running(tmp_path, broker.port):
        fields = flattened(await subscriber.next(STATE, is_bleeding))
    (example,) = tomllib.loads(blocks("toml")[1])["inputs"]["mqtt_consumer"]
    (parsing,) = example["topic_parsing"]
    assert all(topic_matches_sub(topic, STATE) for topic in (*example["topics"], parsing["topic"]))
    assert dict(zip(parsing["tags"].split("/"), STATE.split("/"), strict=True))["pack"] == "shed"
    assert datetime.fromisoformat(fields[example["json_time_key"]]).tzinfo
    for pattern in example["fieldinclude"]:
        kinds = {type(fields[name]) for name in fnmatch.filter(fields, pattern)}
        assert kinds
        assert kinds <= ({str} if pattern in example["json_string_fields"] else {int, float}), pattern
