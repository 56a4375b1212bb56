"""The tests that every format should pass. Needs ``pip install "cellxr[testing]"``."""

from cellxr.testing._sample import Sample
from cellxr.testing._suite import FormatSuite

__all__ = ["FormatSuite", "Sample"]
