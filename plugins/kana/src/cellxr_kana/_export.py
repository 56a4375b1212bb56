"""The parameter zip, which replaced the binary format: `config.json` and `datasets/<id>`."""

from __future__ import annotations

import json
from functools import partial
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Folder, Source

from cellxr_kana._analysis import Analysis, Input, InputFile, Subset

CONFIG = "config.json"
#: A subset of ten million cells, listed one by one, takes about 80 MB.
MAX_CONFIG_BYTES = 256 << 20
_SECTIONS = ("datasets", "parameters")


def is_export(folder: Folder) -> bool:
    return _config(folder) is not None


def _config(folder: Folder) -> dict[str, Any] | None:
    def read() -> dict[str, Any] | None:
        file = folder.find(CONFIG)
        if file is None or file.size > MAX_CONFIG_BYTES:
            return None
        text = file.read_all()
        try:
            config = json.loads(text)
        except (ValueError, RecursionError):
            return None
        is_ours = isinstance(config, dict) and all(type(config.get(k)) is dict for k in _SECTIONS)
        return config if is_ours and "inputs" in config["parameters"] else None

    return folder.memo("kana config", read)


def read_export(folder: Folder) -> Analysis:
    if (config := _config(folder)) is None:
        raise FormatError(f"has no {CONFIG} of the kana app", file=folder.label)
    parameters = _member(config["parameters"], "parameters", "inputs", dict)
    other = _member(config, "", "other", dict | None) or {}
    version = str(config.get("version", ""))
    return Analysis(
        label=folder.label,
        inputs=[_input(folder, name, entry) for name, entry in config["datasets"].items()],
        block_factor=_member(parameters, "parameters/inputs", "block_factor", str | None),
        subset=_subset(parameters, _member(other, "other", "inputs", dict | None) or {}),
        first_duplicate_wins=not version.startswith(("0.", "1.", "2.")),
        attrs={"application_name": "bakana", "application_version": version},
        parameters=_parameters(config, other),
    )


def _member(parent: Any, path: str, name: str, kind: Any) -> Any:
    if not isinstance(parent, dict) or not isinstance(parent.get(name), kind):
        element = "/".join(filter(None, (CONFIG, path, name)))
        raise FormatError("is missing or of the wrong type", element=element)
    return parent.get(name)


def _input(folder: Folder, name: str, entry: Any) -> Input:
    path = f"datasets/{name}"
    files = [
        _input_file(folder, f"{path}/files/{number}", file)
        for number, file in enumerate(_member(entry, path, "files", list))
    ]
    options = _member(entry, path, "options", dict | None) or {}
    return Input(f"{CONFIG}/{path}", name, _member(entry, path, "format", str), files, options)


def _input_file(folder: Folder, path: str, entry: Any) -> InputFile:
    type, name = _member(entry, path, "type", str), _member(entry, path, "name", str)
    member = f"datasets/{_member(entry, path, 'id', str | int)}"
    return InputFile(f"{CONFIG}/{path}", type, name, open=partial(_open, folder, member, name))


def _open(folder: Folder, member: str, name: str) -> Source:
    if (file := folder.find(member)) is None:
        raise FormatError("is missing", file=folder.label, element=member)
    return Source.of(file.window(0, file.size, name))


def _subset(parameters: dict[str, Any], direct: dict[str, Any]) -> Subset | None:
    if (indices := _member(direct, "other/inputs", "direct_subset", list | None)) is not None:
        element = f"{CONFIG}/other/inputs/direct_subset"
        if not all(type(index) is int for index in indices):
            raise FormatError("should hold integers", element=element)
        return Subset(element, indices=np.array(indices, np.int64))
    if (subset := _member(parameters, "parameters/inputs", "subset", dict | None)) is None:
        return None
    path = "parameters/inputs/subset"
    element, field = f"{CONFIG}/{path}", _member(subset, path, "field", str)
    if subset.get("values") is not None:
        return Subset(element, field=field, values=_member(subset, path, "values", list))
    # JSON has no infinity, so an open end is null.
    ranges = [
        (-np.inf if low is None else low, np.inf if high is None else high)
        for low, high in _member(subset, path, "ranges", list)
    ]
    return Subset(element, field=field, ranges=np.array(ranges, float).reshape(-1, 2))


def _parameters(config: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """Each step's parameters, with what the binary format keeps among them."""
    steps = dict(config["parameters"])
    for step, extra in [*other.items(), ("inputs", {"datasets": config["datasets"]})]:
        if isinstance(extra, dict) and isinstance(steps.get(step, {}), dict):
            steps[step] = steps.get(step, {}) | extra
    return steps
