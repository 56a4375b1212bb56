"""Loading plugins, and choosing between them."""

from importlib import metadata

import cellxr
import pytest
from cellxr._registry import plugins
from support.toy import ToyFormat, random_counts, toy_bytes

CONTENT = toy_bytes(random_counts((3, 3)))
HOOK = """
from cellxr.plugin import hookimpl
from support.toy import ToyFormat

class Mine(ToyFormat):
    name, priority = {name!r}, {priority}

@hookimpl
def cellxr_register_formats(register):
    register(Mine())
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Make these modules the only installed plugins, in this order."""
    monkeypatch.syspath_prepend(tmp_path)

    def install_(**sources):
        entries = []
        for name, source in sources.items():
            module = f"{tmp_path.name}_{name}"
            (tmp_path / f"{module}.py").write_text(source)
            entries.append(metadata.EntryPoint(name, module, "cellxr"))
        monkeypatch.setattr(plugins.metadata, "entry_points", lambda group: entries)
        monkeypatch.setattr(plugins.registry, "_installed", None)

    return install_


def hook(name, priority=0):
    return HOOK.format(name=name, priority=priority)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import not_installed", "not_installed"),
        ("raise SystemExit(1)", "SystemExit"),
        ("x = 1", "registers nothing"),
        (hook("b").replace("register(Mine())", "1 / 0"), "ZeroDivisionError"),
        (hook("b").replace("Mine())", "Mine)"), "Format instance"),
        (hook("b").replace("cellxr_register_formats", "cellxr_formats"), "unknown hook"),
        ("from cellxr.plugin import require_api\nrequire_api(99)", "needs version 99.*Upgrade"),
    ],
)
def test_a_broken_plugin_is_named_and_harms_no_other(install, source, reason):
    install(broken=source, working=hook("working"))
    assert cellxr.open_dataset(CONTENT).encoding["format"] == "working"
    assert [(info.name, bool(info.error)) for info in cellxr.formats()] == [
        ("working", False),
        ("broken", True),
    ]
    with pytest.raises(cellxr.CellxrError, match=f"broken.*failed to load.*{reason}"):
        cellxr.open_dataset(CONTENT, format="broken")
    with pytest.raises(cellxr.FormatError, match=r"tried working.*broken"):
        cellxr.open_dataset(b"unknown")


@pytest.mark.parametrize("order", ["abc", "cba", "bca"])
@pytest.mark.parametrize(("priorities", "winner"), [({}, "a"), ({"c": 1}, "c")])
def test_install_order_does_not_decide(install, order, priorities, winner):
    install(**{name: hook(name, priorities.get(name, 0)) for name in order})
    assert cellxr.open_dataset(CONTENT).encoding["format"] == winner


def test_two_plugins_with_one_format_name(install):
    install(second=hook("same"), first=hook("same"))
    working, failed = cellxr.formats()
    assert working.package.endswith("first")
    assert "already registered" in failed.error


def test_a_guess_that_raises_harms_no_other(toy, register):
    class Clumsy(ToyFormat):
        name = "clumsy"

        def recognise(self, source):
            raise RuntimeError("oops")

    register(Clumsy())
    with pytest.warns(cellxr.CellxrWarning, match=r"clumsy.*oops"):
        assert cellxr.open_dataset(CONTENT).encoding["format"] == "toy"


def test_the_wrong_format_names_the_right_one(toy, register):
    class Other(ToyFormat):
        name = "other"

        def recognise(self, source):
            return False

    register(Other())
    with pytest.raises(cellxr.FormatError, match=r'toy format, not other.*engine="toy"'):
        cellxr.open_dataset(CONTENT, format="other")


def test_a_formats_own_keywords(toy):
    assert cellxr.open_dataset(CONTENT, title="mine", decode_times=False).title == "mine"
    assert next(info for info in cellxr.formats() if info.name == "toy").options == ("title",)
    with pytest.raises(TypeError, match=r"no keyword 'titel'.*title"):
        cellxr.open_dataset(CONTENT, titel="mine")
