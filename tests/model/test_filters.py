"""The quick forms of what NumPy has too."""

import numpy as np
import pytest

from ptychonb.model.filters import quick_angle


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("modulus", [1e-25, 1, 1e25])
def test_the_quick_angle_is_numpy_s(modulus, dtype):
    z = (modulus * np.exp(1j * np.linspace(-np.pi + 1e-3, np.pi - 1e-3, 10001))).astype(dtype)
    assert quick_angle(z).dtype == z.real.dtype
    assert np.abs(quick_angle(z) - np.angle(z)).max() < 1e-3


def test_it_stays_within_a_half_turn_where_it_has_no_answer():
    assert (np.abs(quick_angle(np.array([0, -1, -1 + 1e-30j, -1e-44], np.complex64))) <= np.pi).all()
