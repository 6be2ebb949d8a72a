"""Compares AWS blocks with the provider's schema."""

from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from schema import Schema
from source import Block

META = frozenset({"count", "depends_on", "for_each", "lifecycle", "provider"})

# A line, and what is wrong there.
Fault = tuple[int, str]


def faults(schema: Schema, block: Block) -> Iterator[Fault]:
    name = block.labels[0]
    known = schema.names(block.kind)
    if name in known:
        yield from _body_faults(schema, schema.struct(block.kind, name), block, name, META)
    else:
        yield block.first_line, f"unknown {block.kind} {name}{_hint(name, known)}"


def _body_faults(
    schema: Schema, struct: str, body: Block, path: str, meta: frozenset[str]
) -> Iterator[Fault]:
    fields = schema.fields(struct)
    blocks = [block for block in body.blocks if block.name not in meta]
    written_out = Counter(block.kind for block in blocks)

    for name in sorted(body.arguments.keys() - meta):
        if name not in fields:
            yield body.first_line, f"unknown argument {path}.{name}{_hint(name, fields)}"
        elif fields[name].struct:
            yield body.first_line, f"{path}.{name} is a block, not an argument"

    for block in blocks:
        nested_path = f"{path}.{block.name}"
        field = fields.get(block.name)
        if field is None:
            yield block.first_line, f"unknown block {nested_path}{_hint(block.name, fields)}"
        elif field.struct is None:
            yield block.first_line, f"{nested_path} is an argument, not a block"
        elif written_out[block.name] > 1 and not field.repeats:
            yield block.first_line, f"{nested_path} may appear only once"
        else:
            yield from _body_faults(schema, field.struct, block.body, nested_path, frozenset())

    given = body.arguments.keys() | {block.name for block in blocks}
    for name, field in fields.items():
        if field.required and name not in given:
            yield body.first_line, f"{path}.{name} is required"


def _hint(name: str, known: Iterable[str]) -> str:
    return "".join(f" (did you mean {match}?)" for match in get_close_matches(name, list(known), 1, 0.8))
