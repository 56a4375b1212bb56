"""What to tell a user whose matrix holds NaN. Files seldom do, so xarray usually put it there."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from cellxr._base.report import warn
from cellxr._xarray.inputs import source_of

NAN_REMEDY = (
    "If an outer join made it, use cellxr.concat, in which an absent gene is zero. "
    "If dividing by the total of an empty cell did, use ds.cellxr.normalize()."
)


def warn_of_nan(dataset: xr.Dataset, layer: Hashable | None) -> None:
    message = f"holds NaN, which counts as expressed and makes its sums NaN. {NAN_REMEDY}"
    warn(source_of(dataset), "X" if layer is None else str(layer), message)
