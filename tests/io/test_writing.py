"""Results are written whole or not at all, and other programs can read them."""

import os

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from jaxcs.io import InputError, read_array, write_array
from jaxcs.io.atomic import atomic_write, protecting_inputs
from jaxcs.io.figures import new_figure, plain, save_figure

READERS = {
    ".npy": np.load,
    ".mat": lambda path: scipy.io.loadmat(path)["x"],
    ".csv": lambda path: np.loadtxt(path, complex, delimiter=",", ndmin=2),
    ".tsv": lambda path: np.loadtxt(path, complex, delimiter="\t", ndmin=2),
    ".txt": lambda path: np.loadtxt(path, complex, ndmin=2),
}


@pytest.mark.parametrize("suffix", READERS)
@given(
    arrays(
        st.sampled_from([np.float32, np.float64, np.complex128]),
        array_shapes(min_dims=2, max_dims=2, max_side=3),
        elements={"allow_nan": False, "allow_infinity": False},
    )
)
def test_every_digit_survives(tmp_path_factory, suffix, values):
    path = tmp_path_factory.getbasetemp() / f"written{suffix}"
    write_array(path, values)
    np.testing.assert_array_equal(READERS[suffix](path), values)
    np.testing.assert_array_equal(read_array(path), values)


def test_a_png_spans_the_values(tmp_path):
    write_array(tmp_path / "new" / "x.PNG", [[-1.0, 0.0], [4.0, 1.0]])
    with Image.open(tmp_path / "new" / "x.PNG") as image:
        assert np.asarray(image).tolist() == [[0, 51], [255, 102]]


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [("x.xlsx", (2,), "must end in"), ("x.png", (4,), "--shape"), ("x.csv", (2, 2, 2), "use .npy")],
)
def test_what_a_format_cannot_hold(tmp_path, name, shape, message):
    with pytest.raises(InputError, match=message):
        write_array(tmp_path / name, np.ones(shape))
    assert not os.listdir(tmp_path)


def test_an_interrupted_write_loses_nothing(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["x.csv"]


def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    path, link = tmp_path / "x.csv", tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    write_array(link, [1.5])
    assert link.is_symlink()
    assert path.read_text() == "1.5\n"
    assert path.stat().st_mode & 0o777 == 0o600


def test_an_input_is_safe_under_any_name(tmp_path):
    path = tmp_path / "y.csv"
    path.write_text("1.5\n")
    (tmp_path / "soft.csv").symlink_to(path)
    (tmp_path / "hard.csv").hardlink_to(path)
    with protecting_inputs():
        read_array(path)
        for name in ("y.csv", "soft.csv", "hard.csv", "new/../y.csv"):
            with pytest.raises(InputError, match="one of the inputs"):
                write_array(tmp_path / name, [2.0])
    assert path.read_text() == "1.5\n"


def test_a_label_is_never_a_formula(tmp_path):
    figure = new_figure(2, 1)
    figure.suptitle(plain("$\\undefined{$ \u6e2c\u5b9a \x00"))
    for name in ("a.svg", "b.svg"):
        save_figure(figure, tmp_path / name)
    assert "\\undefined{" in (tmp_path / "a.svg").read_text("utf-8")
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()
