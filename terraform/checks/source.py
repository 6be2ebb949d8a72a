"""Parses Terraform files into blocks whose arguments are HCL expressions, kept as text."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hcl2

OPTIONS = hcl2.SerializationOptions(with_comments=False, with_meta=True)


@dataclass
class Block:
    kind: str
    labels: list[str]
    first_line: int
    last_line: int
    arguments: dict[str, str] = field(default_factory=dict)
    blocks: list["Block"] = field(default_factory=list)

    @property
    def is_aws(self) -> bool:
        provided = self.kind in ("resource", "data", "ephemeral", "provider")
        return provided and self.labels[0].partition("_")[0] == "aws"

    @property
    def name(self) -> str:
        """The nested block that this one stands for, be it written out or dynamic."""
        return self.labels[0] if self.kind == "dynamic" else self.kind

    @property
    def body(self) -> "Block":
        return self.blocks[0] if self.kind == "dynamic" else self


def files(root: Path) -> list[Path]:
    return sorted(path for path in root.rglob("*.tf") if ".terraform" not in path.relative_to(root).parts)


def parse(path: Path) -> list[Block]:
    document = hcl2.loads(path.read_text(), serialization_options=OPTIONS)
    return [_block(kind, entry) for kind, entries in document.items() for entry in entries]


def _block(kind: str, entry: dict[str, Any]) -> Block:
    labels = []
    while "__is_block__" not in entry:
        [(label, entry)] = entry.items()
        labels.append(label.strip('"'))
    block = Block(kind, labels, entry["__start_line__"], entry["__end_line__"])
    for name, value in entry.items():
        if isinstance(value, list) and value and _is_block(value[0]):
            block.blocks += [_block(name, nested) for nested in value]
        elif not name.startswith("__"):
            block.arguments[name] = _expression(value)
    return block


def _is_block(value: object) -> bool:
    """Whether the value is a block's body, perhaps below the block's labels."""
    return isinstance(value, dict) and ("__is_block__" in value or any(map(_is_block, value.values())))


def _expression(value: object) -> str:
    match value:
        case None:
            return "null"
        case list():
            return f"[{', '.join(map(_expression, value))}]"
        case dict():
            return f"{{{', '.join(f'{_expression(k)} = {_expression(v)}' for k, v in value.items())}}}"
        case str():
            return f"({value[2:-1]})" if value.startswith("${") else value
        case _:
            return str(value).lower()
