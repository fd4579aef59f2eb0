from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import ppl
from ppl.data import intake, refuse_missing


@pytest.mark.parametrize(
    "value",
    [
        [1, 0, 1],
        (1.0, 0.0, 1.0),
        [True, False, True],
        [Decimal(1), 0, 1],
        np.array([1, 0, 1], np.uint8),
        np.array([1, 0, 1], ">f4"),
        jnp.array([1, 0, 1], jnp.bfloat16),
        pd.Series([1, 0, 1], index=[7, 5, 3]),
        pd.Series([1, 0, 1], dtype="Int64"),
        pd.Series([1, 0, 1], dtype="category"),
        pd.Series([True, False, True], dtype="boolean"),
        pl.Series([1, 0, 1], dtype=pl.Int8),
    ],
    ids=lambda value: type(value).__name__,
)
def test_columns_become_wide_read_only_arrays(value):
    array = intake("y", value)
    assert array.tolist() == [1, 0, 1]
    assert array.dtype in (np.float64, np.int64, bool)
    assert not array.flags.writeable


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_a_frame_reaches_a_model_as_columns(frame):
    @ppl.density(b=ppl.real())
    def line(b, data):
        return -jnp.sum((data["y"] - b * data.x) ** 2)

    assert line(frame({"y": [2.0, 5.0], "x": [1, 2]})).log_density({"b": 2}) == -1


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1.0, np.nan], r"y has a missing value \(NaN\) at row 1"),
        ([1, 2, None], "NaN. at row 2"),
        ([[1, 2], [3, np.nan]], r"at row 1 \(index \[1, 1\]\)"),
        (np.ma.array([1, 2], mask=[0, 1]), "NaN. at row 1"),
        (pd.Series([1, None], dtype="Int64"), "NaN. at row 1"),
        (pd.Series([True, None], dtype="boolean"), "NaN. at row 1"),
        (pl.Series([True, None]), "NaN. at row 1"),
        ([1, 2, "n/a"], "y has the text 'n/a' at row 2"),
        (pd.DataFrame({"a": [1, 2], "b": ["u", "v"]}), r"y\['b'\] has the text 'u' at row 0"),
        (pl.Series(["u"]), "text 'u' at row 0"),
        ([[1, 2], [3, 4], [5]], r"y is ragged: row 2 has shape \(1,\)"),
        (pd.Series([[1, 2], [3]]), "ragged: row 1"),
        (np.array([1j]), "complex"),
        (pd.to_datetime(["2020-01-01"]), "datetime"),
        ({1, 2}, "not a number"),
    ],
)
def test_bad_data_is_named_with_its_row(value, message):
    with pytest.raises(ppl.DataError, match=message):
        refuse_missing("y", intake("y", value))


def test_a_model_keeps_its_own_copy_at_full_precision():
    y = np.array([1e9 + 0.125])
    model = ppl.density(mu=ppl.real())(lambda mu, y: jnp.sum(y - mu))(y)
    y[0] = 0
    assert y.flags.writeable
    assert model.log_density({"mu": 1e9}) == 0.125
