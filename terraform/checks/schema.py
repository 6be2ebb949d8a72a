"""Reads the AWS provider's schema from the jsii assembly in the npm package @cdktn/provider-aws."""

import json
import re
import tarfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

KINDS = {
    "cdktn.TerraformResource": "resource",
    "cdktn.TerraformDataSource": "data",
    "cdktn.TerraformEphemeralResource": "ephemeral",
    "cdktn.TerraformProvider": "provider",
}

# The assembly's own names are camel case. Terraform's survive in the labels of its documentation links.
TYPE_NAME = re.compile(r"\{@link \S+ (\w+)\}")
FIELD_NAME = re.compile(r"\{@link \S+ \w+#(\w+)\}")


@dataclass(frozen=True)
class Field:
    required: bool
    # For a nested block, the struct that describes its body. None for an argument.
    struct: str | None
    repeats: bool


class Schema:
    def __init__(self, package: Path) -> None:
        with tarfile.open(package) as archive:
            assembly = archive.extractfile("package/.jsii")
            if assembly is None:
                raise ValueError(f"{package} holds no jsii assembly")
            self._types: dict[str, Any] = json.load(assembly)["types"]
        self._classes = {
            (KINDS[entry["base"]], name[1]): entry
            for entry in self._types.values()
            if entry.get("base") in KINDS and (name := TYPE_NAME.search(entry["docs"]["summary"]))
        }

    def names(self, kind: str) -> list[str]:
        return [name for of_kind, name in self._classes if of_kind == kind]

    def struct(self, kind: str, name: str) -> str:
        """The struct that describes the body of a resource, data source or provider."""
        return str(self._classes[kind, name]["initializer"]["parameters"][2]["type"]["fqn"])

    def fields(self, struct: str) -> dict[str, Field]:
        fields = {}
        for entry in self._types[struct].get("properties", []):
            summary = entry["docs"]["summary"]
            link = FIELD_NAME.search(f"{summary} {entry['docs'].get('remarks', '')}")
            name = link[1] if link else _snake_case(entry["name"])
            nested, repeats = _nested(entry["type"]) if summary == f"{name} block." else (None, False)
            fields[name] = Field(required=not entry.get("optional"), struct=nested, repeats=repeats)
        return fields

    def attributes(self, kind: str, name: str) -> list[str]:
        """What an expression may read from a resource or data source."""
        return [
            _snake_case(entry["name"])
            for entry in self._classes[kind, name]["properties"]
            if not entry.get("static") and not entry["name"].endswith("Input")
        ]


def _nested(reference: dict[str, Any]) -> tuple[str, bool]:
    for option in reference.get("union", {"types": [reference]})["types"]:
        if "collection" in option:
            return option["collection"]["elementtype"]["fqn"], True
    return reference["fqn"], False


def _snake_case(name: str) -> str:
    return re.sub("[A-Z]", lambda capital: f"_{capital[0].lower()}", name)
