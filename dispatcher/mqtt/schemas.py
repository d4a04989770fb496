"""JSON Schemas of the payloads. `python -m dispatcher.mqtt.schemas deploy/schemas` writes them."""

import json
import sys
from pathlib import Path

from pydantic.json_schema import GenerateJsonSchema

from dispatcher.mqtt.payloads import Ack, DeviceSchedule, DeviceTelemetry, LoadTelemetry, Setpoint
from dispatcher.records.plan import Plan, Record
from dispatcher.records.status import Status

MODELS: dict[str, type[Record]] = {
    "plan": Plan,
    "schedule": DeviceSchedule,
    "setpoint": Setpoint,
    "status": Status,
    "ack": Ack,
    "telemetry-device": DeviceTelemetry,
    "telemetry-loads": LoadTelemetry,
}


class _Untitled(GenerateJsonSchema):
    """A title that only respells its key is noise."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def schema_files() -> dict[str, str]:
    """Each file's name and text."""
    files = {}
    for name, model in MODELS.items():
        schema = {"$schema": _Untitled.schema_dialect, **model.model_json_schema(schema_generator=_Untitled)}
        files[f"{name}.schema.json"] = json.dumps(schema, indent=2, ensure_ascii=False) + "\n"
    return files


if __name__ == "__main__":
    for file_name, text in schema_files().items():
        (Path(sys.argv[1]) / file_name).write_text(text, encoding="utf-8")
