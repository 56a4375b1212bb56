"""Every file from the field opens as an independent reader says it should."""

import pytest
from support.wild import WILD, wild_cases

pytestmark = [
    pytest.mark.parametrize("case", wild_cases(), ids=lambda case: case.id),
    pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning"),
]


@pytest.fixture(scope="module")
def bucket(s3):
    return s3.put(WILD)


@pytest.mark.one_stack
def test_on_disk(case):
    with case.open() as ds:
        case.check(ds)


@pytest.mark.one_stack
def test_over_s3(case, s3, bucket):
    with case.open(bucket, storage_options=s3.storage_options) as ds:
        case.check(ds)
