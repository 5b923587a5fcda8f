import pytest


@pytest.fixture
def bmt(read):
    return read("bmt_klein")


@pytest.fixture
def e1684(read):
    return read("e1684").dropna()
