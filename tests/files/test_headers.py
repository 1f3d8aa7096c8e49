import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchcs.files import read_problem

pytestmark = pytest.mark.filterwarnings("error")

Y = np.random.default_rng(0).normal(size=(6, 4)).round(3)
WAVELENGTHS = [400.0, 402.5, 405.0, 407.5]


@pytest.fixture(autouse=True)
def a_folder_with_the_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", np.eye(4, 9))


def read(name, **options):
    return read_problem("A.npy", name, **options).y


@pytest.mark.parametrize("columns", [None, WAVELENGTHS, [2022, 2021, 2019, 2015], [f"{w} nm" for w in WAVELENGTHS]])
@pytest.mark.parametrize("index", [None, list("uvwxyz")])
def test_what_pandas_writes_is_read(columns, index):
    table = pd.DataFrame(Y, index, columns)
    table.to_csv("plain.csv")
    table.to_excel("moved.xlsx", startrow=2, startcol=1)
    table.reset_index().to_csv("reset.csv")
    np.testing.assert_array_equal([read("plain.csv"), read("moved.xlsx"), read("reset.csv", drop="index")], [Y] * 3)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(read("reset.csv"), Y)


@pytest.mark.parametrize(("header", "taken"), [(WAVELENGTHS, "labels"), ([401.2, 433.9, 489.1, 560], "data")])
def test_a_bare_header_of_numbers_is_never_settled_in_silence(header, taken):
    readings = {"labels": Y, "data": np.r_[[header], Y]}
    np.savetxt("y.csv", readings["data"], delimiter=",")
    with pytest.warns(UserWarning, match=f"first row runs from .* taken as {taken}"):
        np.testing.assert_array_equal(read("y.csv"), readings[taken])
    np.testing.assert_array_equal(read("y.csv", labels=True), Y)
    np.testing.assert_array_equal(read("y.csv", labels=False), readings["data"])


@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("index", [True, False])
def test_an_empty_signal_keeps_its_place(row, index):
    table = pd.DataFrame(Y.copy(), list("uvwxyz"), list("abcd"))
    table.iloc[row] = np.nan
    table.to_csv("y.csv", index=index)
    table.to_excel("y.xlsx", index=index)
    np.testing.assert_array_equal([read("y.csv", missing=True), read("y.xlsx", missing=True)], [table] * 2)


@pytest.mark.parametrize("text", [",,,\n{0}{0}{0}", "{0}\n{0}{0}", "{0}{0}{0},,,\n"])
def test_a_blank_row_that_may_be_a_signal_is_skipped_with_a_warning(text):
    Path("y.csv").write_text(text.format("0.1,0.7,0.3,0.2\n"))
    with pytest.warns(UserWarning, match="is blank, and was skipped"):
        assert len(read("y.csv", missing=True)) == 3


def test_arrays_may_have_the_names_of_a_sparse_matrixs_parts():
    np.savez("d.npz", data=Y, shape=Y.shape, format="csr")
    np.testing.assert_array_equal(read("d.npz:data"), Y)
