import re

import cellxr.plugin
import cellxr.testing
import pytest
from support.installs import PROJECT


@pytest.mark.parametrize("module", [cellxr.plugin, cellxr.testing])
def test_the_reference_has_every_name_and_no_other(module):
    page = (PROJECT / "docs" / "plugins" / "reference.md").read_text("utf-8")
    assert set(re.findall(rf"{module.__name__}\.(\w+)", page)) == set(module.__all__)
