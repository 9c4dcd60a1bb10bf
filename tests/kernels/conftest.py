import pytest

from keylessfs import kernels


@pytest.fixture(params=kernels.variants())
def variant(request, monkeypatch):
    monkeypatch.setenv("KEYLESSFS_KERNEL", request.param)
    return request.param
