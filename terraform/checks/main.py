"""Checks every AWS block against the provider's schema, then writes a copy that needs no provider."""

import argparse
import sys
from pathlib import Path

import conformance
import offline
import source
from schema import Schema

WRONG = Path(__file__).parent / "fixtures" / "wrong.hcl"


def finds_known_faults(schema: Schema) -> bool:
    """Guards against a new schema format, under which the check might pass everything."""
    expected = {
        line.removeprefix("# ! ") for line in WRONG.read_text().splitlines() if line.startswith("# ! ")
    }
    found = {fault for block in source.parse(WRONG) for _, fault in conformance.faults(schema, block)}
    for fault in sorted(expected ^ found):
        print(f"{WRONG}: {'missed' if fault in expected else 'unexpected'}: {fault}", file=sys.stderr)
    return expected == found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", type=Path, help="the tarball of @cdktn/provider-aws")
    parser.add_argument("root", type=Path, help="the folder to search for .tf files")
    parser.add_argument("copy", type=Path, help="where to write the copy")
    arguments = parser.parse_args()

    schema = Schema(arguments.package)
    if not finds_known_faults(schema):
        return 1

    blocks = {path: [b for b in source.parse(path) if b.is_aws] for path in source.files(arguments.root)}
    count = sum(map(len, blocks.values()))
    faults = [
        f"{path}:{line}: {fault}"
        for path in blocks
        for block in blocks[path]
        for line, fault in conformance.faults(schema, block)
    ]
    if faults or count == 0:
        print("\n".join(faults) or f"{arguments.root} holds no AWS blocks", file=sys.stderr)
        return 1
    print(f"{count} AWS blocks match the provider's schema")

    for path in blocks:
        target = arguments.copy / path.relative_to(arguments.root)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(offline.rewrite(schema, path.read_text(), blocks[path]))
    return 0


if __name__ == "__main__":
    sys.exit(main())
