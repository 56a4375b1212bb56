"""Builds `cellxr`, the bundle of the core and all first-party plugins.

pip knows no workspaces, so the bundle holds its members' code instead of depending on them.
Its metadata is derived from theirs.
"""

import tempfile
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.requirements import Requirement


class BundleMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        projects = [config["project"] for config in _members(Path(self.root)).values()]
        versions = {project["version"] for project in projects}
        if len(versions) != 1:
            raise ValueError(f"the members must share one version, but have {sorted(versions)}")
        own = {project["name"] for project in projects}

        def outside(requirements: Iterable[str]) -> list[str]:
            return sorted({text for text in requirements if Requirement(text).name not in own})

        extras = _by_key(project.get("optional-dependencies", {}) for project in projects)
        groups = _by_key(project.get("entry-points", {}) for project in projects)
        metadata["version"] = versions.pop()
        metadata["dependencies"] = outside(r for p in projects for r in p["dependencies"])
        metadata["optional-dependencies"] = {
            name: outside(r for part in parts for r in part) for name, parts in extras.items()
        }
        metadata["scripts"] = _merge(project.get("scripts", {}) for project in projects)
        metadata["entry-points"] = {name: _merge(tables) for name, tables in groups.items()}


class BundleContent(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        packages = [
            folder / package
            for folder, config in _members(Path(self.root)).items()
            for package in config["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
        ]
        if version == "editable":
            self._scratch = tempfile.TemporaryDirectory()
            paths = Path(self._scratch.name, "cellxr.pth")
            paths.write_text("".join(f"{p.parent}\n" for p in packages), encoding="utf-8")
            build_data["force_include_editable"][str(paths)] = paths.name
        else:
            build_data["force_include"].update({str(p): p.name for p in packages})

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if version == "editable":
            self._scratch.cleanup()


def _read_config(folder: Path) -> dict[str, Any]:
    return tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))


def _members(root: Path) -> dict[Path, dict[str, Any]]:
    patterns = _read_config(root)["tool"]["uv"]["workspace"]["members"]
    files = [file for pattern in patterns for file in root.glob(f"{pattern}/pyproject.toml")]
    return {file.parent: _read_config(file.parent) for file in sorted(files)}


def _by_key(tables: Iterable[dict[str, Any]]) -> dict[str, list[Any]]:
    collected: dict[str, list[Any]] = {}
    for table in tables:
        for key, value in table.items():
            collected.setdefault(key, []).append(value)
    return collected


def _merge(tables: Iterable[dict[str, str]]) -> dict[str, str]:
    collected = _by_key(tables)
    if repeated := [name for name, targets in collected.items() if len(targets) > 1]:
        raise ValueError(f"more than one member defines the entry points {repeated}")
    return {name: target for name, (target,) in collected.items()}
