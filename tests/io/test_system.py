"""Finding A and y in files, and which way round they lie."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from jaxcs.io import InputError
from jaxcs.io.system import read_signals, read_system

A = np.random.default_rng(0).normal(size=(5, 7))
Y = np.random.default_rng(1).normal(size=(3, 5))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)


def check(measured, expected):
    np.testing.assert_array_equal(measured.A, A)
    np.testing.assert_array_equal(measured.Y, expected)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("in_columns", [False, True])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
def test_measurements_in_either_orientation(count, in_columns, index, header):
    frame = pd.DataFrame(Y[:count].T if in_columns else Y[:count])
    labels = index and not header and not in_columns
    frame.rename(index="run {}".format if labels else int).to_csv(
        "y.csv", index=index, header=header
    )
    check(read_system("A.npy", "y.csv"), Y[:count])


@pytest.mark.parametrize(
    "variables",
    [
        {"A": A, "y": Y[0]},
        {"patterns": A, "readings": Y[0], "gain": 2.0, "x": np.ones(7)},
        {"Phi": A, "Psi": np.eye(7), "b": Y[0], "noise": Y[1]},
        {"X": A, "target": Y[0]},
        {"data": {"A": A, "y": Y[0]}},
    ],
)
def test_one_file_needs_no_names(variables):
    scipy.io.savemat("data.mat", variables)
    check(read_system("data.mat"), Y[:1])


def test_one_file_with_many_measurements():
    np.savez("data.npz", D=A, Y=Y.T)
    check(read_system("data.npz"), Y)


def test_one_table_with_a_column_of_measurements():
    frame = pd.DataFrame(A).add_prefix("x").assign(y=Y[0])
    frame.to_csv("data.csv")
    check(read_system("data.csv"), Y[:1])
    frame.rename(columns={"y": "price"}).to_csv("data.csv", index=False)
    with pytest.raises(InputError, match=r"data\.csv:NAME"):
        read_system("data.csv")
    check(read_system("data.csv", "data.csv:price"), Y[:1])


def test_two_candidates_are_not_guessed_between():
    np.savez("data.npz", A=A, first=Y[0], second=Y[1])
    with pytest.raises(InputError, match=r"could be first \(5\), second \(5\)"):
        read_system("data.npz")
    check(read_system("data.npz", "data.npz:second"), Y[1:2])


def test_a_square_block_needs_the_flag():
    np.save("Y.npy", A[:, :5])
    with pytest.raises(InputError, match="--vectors rows or --vectors columns"):
        read_system("A.npy", "Y.npy")
    check(read_system("A.npy", "Y.npy", vectors="rows"), A[:, :5])
    check(read_system("A.npy", "Y.npy", vectors="columns"), A[:, :5].T)


def test_a_transposed_matrix_needs_the_flag():
    np.savez("data.npz", A=A.T, y=Y[0])
    with pytest.raises(InputError, match=r"y has 5 values, but data\.npz:A is 7 x 5.*--transpose"):
        read_system("data.npz")
    check(read_system("data.npz", transpose=True), Y[:1])


def test_an_empty_line_is_a_missing_value_if_one_is_missing(tmp_path):
    (tmp_path / "y.csv").write_text("1.5\n2\n\n4\n5\n")
    with pytest.raises(InputError, match="row 3, column 1 is empty"):
        read_system("A.npy", "y.csv")


def test_a_colon_in_a_file_name():
    np.savez("run 10:30.npz", A=A, y=Y[0], z=Y[1])
    check(read_system("run 10:30.npz", "run 10:30.npz:z"), Y[1:2])
    with pytest.raises(InputError, match=r"^a\.npy: there is no such file; did you mean 'A\.npy'"):
        read_system("a.npy:Phi")


def test_true_signals_lie_like_the_measurements():
    for stored, in_columns in ((A, False), (A.T, False), (A.T, True)):
        np.save("x.npy", stored)
        np.testing.assert_array_equal(read_signals("x.npy", 5, 7, in_columns), A)
    with pytest.raises(InputError, match="needs 2 signals of 7 entries"):
        read_signals("x.npy", 2, 7, False)
