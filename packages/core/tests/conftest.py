import io

import pytest
import xarray as xr
from cellxr.plugin import register_plugin, unregister_plugin
from support.toy import GivenFormat, ToyFormat


@pytest.fixture
def register():
    """Register plugins for the length of a test."""
    added = []

    def add(plugin):
        register_plugin(plugin)
        added.append(plugin)

    yield add
    for plugin in added:
        unregister_plugin(plugin)


@pytest.fixture
def toy(register):
    register(ToyFormat())


@pytest.fixture
def open_given(register):
    """Open a `Content` as if a plugin had found it in a file."""

    def open_(contents, opener=xr.open_dataset, **keywords):
        register(GivenFormat(contents))
        return opener(io.BytesIO(b"GIVEN"), engine="cellxr", **keywords)

    return open_
