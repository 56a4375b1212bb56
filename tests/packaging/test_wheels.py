"""The bundle is the sum of the members' wheels."""

import zipfile
from importlib.metadata import PathDistribution

import pytest
from packaging.requirements import Requirement
from support.installs import PROJECT

pytestmark = pytest.mark.packaging


def describe(wheel):
    (info,) = [path for path in zipfile.Path(wheel).iterdir() if path.name.endswith(".dist-info")]
    return PathDistribution(info)


def code(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if ".dist-info/" not in name}


def entry_points(wheel):
    return {(entry.group, entry.name, entry.value) for entry in describe(wheel).entry_points}


def outside_requirements(wheel):
    return {text for text in describe(wheel).requires if not text.startswith("cellxr")}


@pytest.mark.parametrize("part", [code, entry_points, outside_requirements])
def test_bundle_has_what_its_members_have(part, bundle_wheel, member_wheels):
    assert part(bundle_wheel) == set().union(*map(part, member_wheels.values()))


def test_bundle_needs_no_member(bundle_wheel, member_wheels):
    needed = {Requirement(text).name for text in describe(bundle_wheel).requires}
    assert "xarray" in needed
    assert needed.isdisjoint(member_wheels)


def test_wheels_carry_the_licence_and_type_markers(bundle_wheel, member_wheels):
    licence = (PROJECT / "LICENSE").read_text()
    for wheel in [bundle_wheel, *member_wheels.values()]:
        assert describe(wheel).read_text("licenses/LICENSE") == licence, wheel.name
        names = code(wheel)
        assert {f"{name.partition('/')[0]}/py.typed" for name in names} <= names
