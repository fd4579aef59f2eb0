import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def no_trace_left():
    """Plots change no setting, and a test leaves no figure open."""
    pyplot.switch_backend("agg")
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before
