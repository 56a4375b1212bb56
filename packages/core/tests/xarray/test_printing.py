"""Categoricals that are safe to print."""

import pandas as pd
from cellxr._xarray import printing


def test_categories_are_searched_once(monkeypatch):
    searched = []
    monkeypatch.setattr(printing, "printable", lambda text, keep: searched.append(text) or text)
    values = pd.Categorical(["a", "b", "a"])
    for part in (values, values, values[1:]):
        assert printing.safe_to_print(part) is part
    assert searched == ["ab"]


def test_an_answer_does_not_outlive_its_categories():
    for label in ["plain", "\x1b[2J"] * 50:  # Python reuses the address of a freed index
        values = printing.safe_to_print(pd.Categorical([label]))
        assert (type(values) is pd.Categorical) == (label == "plain")
        assert "\x1b" not in repr(values)
