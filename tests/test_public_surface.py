"""What users may rely on is listed in public_surface.txt. A line may be added, never removed.

Running this file as a script prints the present surface.
"""

import argparse
import dataclasses
import inspect
import pkgutil
from importlib import import_module, metadata
from pathlib import Path

import cellxr
import cellxr.plugin
import cellxr.testing
import xarray as xr
from cellxr._base.settings import Settings
from cellxr._cli.parser import build_parser
from cellxr._registry import hooks
from cellxr._registry.plugins import FormatInfo, registry

PINNED = Path(__file__).with_name("public_surface.txt")


def call_of(name, function):
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def describe(name, value):
    if not inspect.isclass(value):
        yield call_of(name, value) if inspect.isfunction(value) else name
        return
    # The core makes these; a plugin only receives them.
    is_received = value.__name__ in ("File", "Folder", "Source", "CellxrAccessor", "FormatInfo")
    has_own_init = "__init__" in vars(value) and not getattr(value, "_is_protocol", False)
    yield call_of(name, value.__init__) if has_own_init and not is_received else name
    for member in sorted({*vars(value), *inspect.get_annotations(value)}):
        if member.startswith(("_", "test_")) or member == "subject":
            continue
        # SparseArray's other methods follow NumPy's, and are tested against them.
        if value is not cellxr.SparseArray or member in ("to_scipy", "nnz", "fill_value"):
            found, full = getattr(value, member, None), f"{name}.{member}"
            yield call_of(full, found) if callable(found) else full


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                if flag not in ("-h", "--help"):
                    yield f"command: cellxr {name} {flag}"


def surface():
    for module in (cellxr, cellxr.plugin, cellxr.testing):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    yield from describe("Dataset.cellxr", xr.Dataset.cellxr)
    yield from describe("formats()[0]", FormatInfo)
    for name, hook in vars(hooks).items():
        if name.startswith("cellxr_"):
            yield call_of(f"hook: {name}", hook)
    yield from (f"setting: {field.name}" for field in dataclasses.fields(Settings))
    for entry in sorted(metadata.entry_points(group="xarray.backends"), key=lambda e: e.name):
        if entry.module.startswith("cellxr"):
            yield f"engine: {entry.name}"
    for info in cellxr.formats():
        yield from (f"keyword of {info.name}: {option}" for option in info.options)
    for writer in registry.writers():
        yield from (f"writer: {writer.name}, {choice}" for choice in writer.compressions)
    yield from flags()


def test_the_surface_is_as_pinned():
    assert list(surface()) == PINNED.read_text().splitlines()


def test_all_other_modules_are_private():
    plugins = [entry.module for entry in metadata.entry_points(group="cellxr")]
    public = {
        f"{package}.{module.name}"
        for package in ("cellxr", "cellxr.testing", *plugins)
        for module in pkgutil.iter_modules(import_module(package).__path__)
        if not module.name.startswith("_")
    }
    assert public == {"cellxr.plugin", "cellxr.testing"}


def test_every_package_is_typed():
    plugins = [entry.module for entry in metadata.entry_points(group="cellxr")]
    for package in ("cellxr", *plugins):
        assert Path(import_module(package).__file__).with_name("py.typed").exists()


if __name__ == "__main__":
    print(*surface(), sep="\n")
