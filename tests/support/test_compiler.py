"""Our way of compiling gives what numba's gives, and leaves numba as it was."""

import numba
import numpy as np
import pytest

from analyzer.support.compiling import pipeline, shortcuts
from analyzer.support.compiling.kernel import Kernel

pytestmark = [
    pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled"),
    pytest.mark.filterwarnings("error:.*the slow way"),
]
numbas = numba.njit(error_model="numpy")


def lean(function):
    return Kernel(function, targetoptions={"nopython": True, "error_model": "numpy"})


def kernels(make):
    @make
    def scaled(value, factor):
        if value < 0:
            raise ValueError("negative")
        return value * factor

    @make
    def tail(values):
        return values[1:].copy()

    @make
    def total(values):
        result = 0.0
        for value in tail(values):
            result += scaled(value, 2) + scaled(value, 3) / scaled(value, 0.7)
        return result, np.array([one + 1 for one in values])

    return scaled, total


@pytest.mark.parametrize("dtype", ["f4", "u1"])
def test_the_results_are_numbas(dtype):
    values = np.arange(100, 250, 7).astype(dtype)
    (step, ours), (_, theirs) = kernels(lean), kernels(numbas)
    assert ours(values)[0] == theirs(values)[0]
    assert ours(values)[1].tolist() == theirs(values)[1].tolist()
    assert step.signatures == []
    assert step(2, 3) == 6


def test_a_steps_error_reaches_python_and_others_may_call_a_kernel():
    step, total = kernels(lean)
    with pytest.raises(ValueError, match="negative"):
        total(np.array([1.0, -1.0]))
    assert numba.njit(lambda value: step(value, 2) + 1)(4) == 9
    assert all(getattr(owner, name) is not stand_in for owner, name, stand_in in shortcuts._stand_ins())


@pytest.mark.parametrize(
    "pairs",
    [
        [(1.5, np.nan), (-2.5, 7.0), (0.0, -0.0), (-0.0, 0.0)],
        [(np.uint8(200), np.int8(-3)), (np.uint8(0), np.int8(5))],
        [(2**53 + 1, np.float32(0.1))],
        [(True, np.uint64(2**63))],
    ],
)
def test_min_max_and_int_are_numbas(pairs):
    def function(a, b):
        return min(a, b), max(a, b), min(b, a), max(b, a), max(a, 3, b), min(a, 1), int(a), int(b > a)

    ours, theirs = lean(function), numbas(function)
    assert [repr(ours(*pair)) for pair in pairs] == [repr(theirs(*pair)) for pair in pairs]
    assert ours.nopython_signatures == theirs.nopython_signatures


def test_if_our_way_fails_numbas_is_taken(monkeypatch):
    monkeypatch.setattr(pipeline._Library, "_run_passes", None)
    _, total = kernels(lean)
    with pytest.warns(UserWarning, match="the slow way"):
        assert total(np.array([1.0, 7.0]))[0] == pytest.approx(14 + 3 / 0.7)
