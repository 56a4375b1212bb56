"""Gives a folder that was found inside a source the folder that holds it."""

from __future__ import annotations

import posixpath
from dataclasses import replace

from cellxr._source.locate import Location
from cellxr._source.source import Source, unpack


class LocationWithParent(Location):
    """Opens a member again as the search saw it, so that its companions are found again."""

    def source(self) -> Source:
        source = super().source()
        if source.folder is None or not self.members or not self.members[-1]:
            return source
        above = (*self.members[:-1], posixpath.dirname(self.members[-1]))
        return replace(source, parent=unpack(replace(self, members=above)).folder)
