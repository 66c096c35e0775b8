import jax
import pytest

from tests.rules import cases


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(
    params=[pytest.param(x, marks=[pytest.mark.slow] * (x in cases.SLOW)) for x in cases.FAMILIES]
)
def family(request):
    return request.param
