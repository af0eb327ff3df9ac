import pytest

from ndtorch import _core
from ndtorch._backends.native import engine


@pytest.fixture(params=_core.instruction_sets())
def instruction_set(request, monkeypatch):
    def forget():
        engine.engine.cache_clear()
        engine.instruction_set.cache_clear()

    monkeypatch.setenv("NDTORCH_INSTRUCTION_SET", request.param)
    forget()
    assert engine.instruction_set() == request.param
    yield
    forget()
