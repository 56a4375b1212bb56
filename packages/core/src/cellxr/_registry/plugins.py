"""Loading plugins one at a time, so that a broken one harms no other."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import pluggy

from cellxr._base.errors import CellxrError, UsageError, printable
from cellxr._registry import hooks
from cellxr._registry.format import Format, keywords_of
from cellxr._registry.writer import Writer


@dataclass(frozen=True)
class FormatInfo:
    """A registered format, or a plugin that failed to load."""

    #: The format's name; for a failed plugin, that of its entry point.
    name: str
    description: str
    #: The distribution that provides it.
    package: str
    #: The format's own keywords.
    options: tuple[str, ...] = ()
    #: Why the plugin failed, or None if it works.
    error: str | None = None


@dataclass
class _Plugin:
    name: str
    package: str
    instance: object = None
    formats: list[Format] = field(default_factory=list)
    writers: list[Writer] = field(default_factory=list)
    error: str | None = None


def _load(name: str, package: str, make: Callable[[], object]) -> _Plugin:
    plugin = _Plugin(name, package)
    try:
        plugin.instance = make()
        # A manager of its own: pluggy's hook call stops at the first plugin that raises.
        manager = pluggy.PluginManager("cellxr")
        manager.add_hookspecs(hooks)
        manager.register(plugin.instance, name)
        manager.check_pending()
        manager.hook.cellxr_register_formats(register=_collector(plugin.formats, Format))
        manager.hook.cellxr_register_writers(register=_collector(plugin.writers, Writer))
        if not plugin.formats and not plugin.writers:
            raise CellxrError("it registers nothing", remedy="Mark its hook with @hookimpl.")
    except (Exception, SystemExit) as error:
        reason = (
            str(error) if isinstance(error, CellxrError) else f"{type(error).__name__}: {error}"
        )
        return _Plugin(name, package, error=printable(reason))
    return plugin


def _collector(into: list[Any], kind: type) -> Callable[[Any], None]:
    def register(item: Any) -> None:
        if not isinstance(item, kind) or not isinstance(getattr(item, "name", None), str):
            raise TypeError(
                f"register() takes a {kind.__name__} instance with a name, not {item!r}"
            )
        into.append(item)

    return register


class Registry:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._installed: list[_Plugin] | None = None
        self._added: list[_Plugin] = []

    def _plugins(self) -> list[_Plugin]:
        """In the order in which they claim names: the newest added at run time comes first."""
        with self._lock:
            if self._installed is None:
                self._installed = []  # a plugin may ask for the formats while it loads
                try:
                    self._installed = _load_installed()
                except BaseException:
                    self._installed = None
                    raise
            return [*self._added[::-1], *self._installed]

    def add(self, instance: object) -> None:
        name = getattr(instance, "__name__", type(instance).__name__)
        if isinstance(instance, Format):
            plugin = _load(name, "(added at run time)", lambda: _OneFormat(instance))
            plugin.instance = instance
        else:
            plugin = _load(name, "(added at run time)", lambda: instance)
        if plugin.error:
            raise UsageError(f"plugin {name} cannot be registered: {plugin.error}")
        with self._lock:
            self._added.append(plugin)

    def remove(self, instance: object) -> None:
        with self._lock:
            self._added = [plugin for plugin in self._added if plugin.instance is not instance]

    def _owned_formats(self) -> dict[str, tuple[Format, _Plugin]]:
        owned: dict[str, tuple[Format, _Plugin]] = {}
        for plugin in self._plugins():
            for format in plugin.formats:
                owned.setdefault(format.name, (format, plugin))
        return owned

    def formats(self) -> list[Format]:
        """In the order in which they are asked."""
        formats = [format for format, _ in self._owned_formats().values()]
        return sorted(formats, key=lambda format: (-format.priority, format.name))

    def writers(self) -> list[Writer]:
        by_name = {w.name: w for plugin in self._plugins()[::-1] for w in plugin.writers}
        return [by_name[name] for name in sorted(by_name)]

    def format(self, name: str) -> Format:
        if name in (owned := self._owned_formats()):
            return owned[name][0]
        remedy = f"Choose from: {', '.join(sorted(owned))}.{self.failure_note()}"
        is_broken = any(plugin.error and plugin.name == name for plugin in self._plugins())
        raise (CellxrError if is_broken else UsageError)(
            f"there is no format {name!r}", remedy=remedy
        )

    def failure_note(self) -> str:
        return "".join(
            f" Plugin {plugin.name} ({plugin.package}) failed to load: {plugin.error.rstrip('.')}."
            for plugin in self._plugins()
            if plugin.error
        )

    def describe(self) -> list[FormatInfo]:
        working = [
            FormatInfo(name, format.description, plugin.package, tuple(keywords_of(format.open)))
            for name, (format, plugin) in sorted(self._owned_formats().items())
        ]
        failed = [
            FormatInfo(p.name, "", p.package, error=p.error) for p in self._plugins() if p.error
        ]
        return working + failed


def _load_installed() -> list[_Plugin]:
    entries = {(entry.name, entry.value): entry for entry in metadata.entry_points(group="cellxr")}
    plugins = [
        _load(entry.name, entry.dist.name if entry.dist else entry.value, entry.load)
        for _, entry in sorted(entries.items(), key=lambda item: item[0])
    ]
    owners: dict[str, _Plugin] = {}
    for plugin in plugins:
        for format in plugin.formats:
            if (owner := owners.setdefault(format.name, plugin)) is not plugin:
                plugin.error = (
                    f"its format {format.name!r} is already registered by {owner.package}"
                )
    return plugins


@dataclass
class _OneFormat:
    format: Format

    @hooks.hookimpl
    def cellxr_register_formats(self, register: Callable[[Format], None]) -> None:
        register(self.format)


registry = Registry()


def register_plugin(plugin: object) -> None:
    """Add a plugin without installing it: a `Format`, or an object or module with hooks.

    Its formats replace any of the same name, so a notebook cell can be run again. They open
    with ``engine="cellxr"``; an engine name of their own takes an entry point.
    """
    registry.add(plugin)


def unregister_plugin(plugin: object) -> None:
    """Undo `register_plugin`."""
    registry.remove(plugin)
