import runpy
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special


def test_the_example_gets_the_known_answers():
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples/with_scipy.py"))
    roots = found["best"], found["low"], found["high"]
    assert roots == pytest.approx((2, 1.24657, 3.00898), abs=5e-6)
    assert found["mean"] == pytest.approx(21 / 10.1, rel=1e-8)
    assert found["evidence"] == pytest.approx(0.1 * special.gamma(21) / 10.1**21, rel=1e-8)
    peer = sm.QuantReg(found["y"], found["x"]).fit(0.5, p_tol=1e-9)
    np.testing.assert_allclose(found["line"], peer.params, atol=1e-5)
