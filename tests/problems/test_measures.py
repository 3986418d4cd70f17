import numpy as np
import pytest
import pywt

from jaxcs.problems import nmse_db, psnr_db, relative_error, shepp_logan, support_recovery


def test_relative_error_at_the_edges():
    truth = np.array([[0, 0], [0, 0], [3e30, 4e30], [3e-30, 4e-30], [1, 1]], np.float32)
    estimate = np.array([[0, 0], [1, 0], [3e30, 3e30], [3e-30, 3e-30], [np.nan, 1]], np.float32)
    np.testing.assert_allclose(relative_error(estimate, truth), [0, np.inf, 0.2, 0.2, np.nan], 1e-6)


def test_nmse_pools_the_batch():
    truth, estimate = np.array([[3.0, 0], [0, 1]]), np.array([[3.0, 0], [0, 0]])
    assert nmse_db(estimate, truth) == pytest.approx(-10)


def test_psnr_of_unsigned_pixels():
    truth = np.full((2, 2), 100, np.uint8)
    assert psnr_db(truth - 10, truth) == pytest.approx(20)
    assert psnr_db(truth - 1, truth, peak=255) == pytest.approx(48.1308, abs=1e-4)


def test_support_recovery_counts_neither_zeros_nor_extra_entries():
    truth = np.tile([1.0, -1, 0, 0], (4, 1))
    estimate = np.array([[5, 2, 1, 1], [5, 0, 0, 0], [0, 0, 0, 0], [np.nan, 1, 2, 3]])
    assert support_recovery(estimate, truth).tolist() == [1, 0.5, 0, 0]


def test_shapes_are_not_broadcast():
    with pytest.raises(ValueError, match=r"\(3, 1\) and \(3,\)"):
        relative_error(np.ones((3, 1)), np.ones(3))


def test_the_phantom_has_its_known_haar_sparsity_and_is_upright():
    image = np.asarray(shepp_logan(256))
    coefficients = pywt.coeffs_to_array(pywt.wavedec2(image, "haar"))[0]
    assert np.sum(np.abs(coefficients) > 1e-9) == 3760
    assert (image[83, 128], image[172, 128]) == (0.3, 0.2)
