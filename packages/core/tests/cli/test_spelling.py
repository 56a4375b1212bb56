"""Remedies name keywords in Python and flags on the command line."""

import pickle

import pytest
from cellxr._base.spelling import command_line
from cellxr.plugin import UsageError, keyword


@pytest.mark.parametrize(
    ("arguments", "in_python", "in_shell"),
    [
        (["group"], "group=", "--group"),
        (["group", "raw"], 'group="raw"', "--group raw"),
        (["group", "donor 1"], 'group="donor 1"', "--group 'donor 1'"),
        (["engine", "loom"], 'engine="loom"', "--format loom"),
        (["linked_files"], "linked_files=", "--option linked_files="),
        (["header", False], "header=False", "--option header=False"),
        (["label_columns", 0], "label_columns=0", "--option label_columns=0"),
    ],
)
def test_a_keyword_is_spelled_as_it_is_typed(arguments, in_python, in_shell):
    with command_line():
        assert keyword(*arguments) == in_shell
    assert keyword(*arguments) == in_python


def test_a_remedy_stays_plain_text():
    error = pickle.loads(pickle.dumps(UsageError("no", remedy=f"Pass {keyword('group')}.")))
    assert type(error.remedy) is str
    assert str(error) == "no. Pass group=."
