import jax
import numpy as np
import pytest

from jaxcs.io import InputError
from jaxcs.problems.spec import ProblemSpec

KEY = jax.random.key(0)


def test_ratios_round_to_the_nearest_size_and_to_whole_blocks():
    spec = ProblemSpec(n=100, delta=0.285, rho=0.3, block_size=4).resolve()
    assert (spec.m, spec.k) == (29, 8)


@pytest.mark.parametrize(
    ("fields", "obstacle"),
    [
        ({"k": 8}, None),
        ({"k": 9}, "k > m"),
        ({"k": 13, "m": 20}, "k > n"),
        ({"k": 3, "block_size": 2}, "block_size must divide n and k"),
        ({"k": 1, "matrix": "hadamard"}, "a hadamard matrix needs n to be a power of two"),
    ],
)
def test_obstacles(fields, obstacle):
    found = ProblemSpec(**{"n": 12, "m": 8} | fields).obstacle()
    assert (found and found.partition(";")[0]) == obstacle


def test_noise_on_the_signal_passes_through_the_matrix():
    A, x = np.diag([1.0, 0, 3]), np.ones(3)
    spec = ProblemSpec(n=3, m=3, k=3, noise_norm=0.5, noise_on="signal")
    noise = spec.add_noise(KEY, x) - x
    assert np.linalg.norm(noise) == pytest.approx(0.5)
    np.testing.assert_allclose(spec.measure(KEY, A, x), A @ (x + noise))


def test_whitening_undoes_the_frame():
    def draw(whiten):
        spec = ProblemSpec(n=6, m=4, k=1, dictionary="loose", whiten=whiten).resolve()
        return map(np.asarray, jax.jit(spec.draw_system)(KEY))

    (G, _), (A, D) = draw(False), draw(True)
    np.testing.assert_allclose((A @ D) @ (A @ D).T, G @ G.T, atol=1e-12)


def test_a_file_fixes_the_shape(tmp_path):
    np.save(tmp_path / "A.npy", np.ones((3, 5)))
    arrays = ProblemSpec(matrix="A.npy").read_files(tmp_path)
    assert ProblemSpec(matrix="A.npy").resolve(arrays).shape == (3, 5)
    with pytest.raises(InputError, match=r"A\.npy has m = 3, but 4 is asked for"):
        ProblemSpec(matrix="A.npy", m=4).resolve(arrays)
