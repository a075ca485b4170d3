import pytest

from bncd import field


@pytest.fixture(params=field.kernels())
def each_kernel(request):
    usual = field.kernel()
    field.use_kernel(request.param)
    yield request.param
    field.use_kernel(usual)
