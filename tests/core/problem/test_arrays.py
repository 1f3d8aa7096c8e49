import numpy as np
import pandas as pd
import pytest

import torchcs

RNG = np.random.default_rng(0)
SIZE, MEMBER, VISITS = RNG.random(12), RNG.random(12) < 0.5, RNG.integers(9, size=12)
FRAME = pd.DataFrame({"size": SIZE, "member": MEMBER, "visits": VISITS})
Y = 3 * SIZE - MEMBER


@pytest.mark.parametrize(
    "convert", [lambda t: t, lambda t: t.convert_dtypes(), lambda t: t.astype(object), lambda t: t[::-1]]
)
def test_frames_and_series_of_any_numeric_kind_are_read(convert):
    x = torchcs.recover(convert(FRAME), convert(pd.Series(Y)), "lasso", lam=1e-8).x
    np.testing.assert_allclose(x, [3, -1, 0], atol=1e-6)


def test_single_precision_stays():
    frame = FRAME[["size", "member"]].astype({"size": "Float32"})
    assert torchcs.recover(frame, pd.Series(Y, dtype="Float32"), "lasso").x.dtype == np.float32


def test_missing_values_are_refused_unless_masked():
    y = pd.Series(Y, dtype="Float64").mask(np.arange(12) == 4)
    with pytest.raises(ValueError, match="observed"):
        torchcs.recover(FRAME, y, "lasso")
    x = torchcs.recover(FRAME, y, "lasso", lam=1e-8, observed=y.notna(), weights=pd.Series([1, 1, 2])).x
    np.testing.assert_allclose(x, [3, -1, 0], atol=1e-6)
    with pytest.raises(ValueError, match=r"A has NaN.*row 4"):
        torchcs.recover(FRAME.astype({"member": "boolean"}).mask(y.isna(), axis=0), Y, "lasso")


@pytest.mark.parametrize("column", ["Oslo", pd.Timestamp("2020-01-01"), pd.Categorical(["a", "b"] * 6)])
def test_a_column_without_numbers_is_named(column):
    with pytest.raises(TypeError, match="column 'place'"):
        torchcs.recover(FRAME.assign(place=column), Y)
