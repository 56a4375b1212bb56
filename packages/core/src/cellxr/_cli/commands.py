"""`cellxr validate` and `formats`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

import cellxr
from cellxr._cli.output import print_json, print_table, source_keywords
from cellxr._registry.plugins import registry


def validate(arguments: Namespace) -> bool:
    report = cellxr.validate(arguments.source, **source_keywords(arguments))
    if arguments.json:
        print_json({"ok": report.ok, **asdict(report)})
    else:
        print(report)
    return report.ok


def formats(arguments: Namespace) -> bool:
    working = [info for info in cellxr.formats() if info.error is None]
    failed = [info for info in cellxr.formats() if info.error is not None]
    writers = [{"name": w.name, "description": w.description} for w in registry.writers()]
    if arguments.json:
        listed = {"formats": list(map(asdict, working)), "failed": list(map(asdict, failed))}
        print_json({**listed, "writers": writers})
        return True
    print("Reads (engine=, --engine or --format)")
    print_table([(info.name, info.description, info.package) for info in working], indent="  ")
    if writers:
        print("\nWrites (--to)")
        print_table([tuple(writer.values()) for writer in writers], indent="  ")
    if failed:
        print("\nFailed to load")
        print_table([(info.name, info.package, info.error) for info in failed], indent="  ")
    return True
