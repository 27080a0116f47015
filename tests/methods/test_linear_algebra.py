import numpy as np
import pytest

from jaxos.methods import linear_algebra


@pytest.mark.parametrize("terms", [1, 7, 210])
def test_a_positive_system_has_numpys_solution(terms):
    rng = np.random.default_rng(terms)
    rows = rng.normal(size=(terms, 3 * terms))
    matrix = (rows @ rows.T).astype(np.float32)
    right = rng.normal(size=(terms, 2)).astype(np.float32)
    found = linear_algebra.solve_positive(matrix, right)
    np.testing.assert_allclose(found, np.linalg.solve(matrix.astype(float), right), atol=1e-5)


def test_a_system_that_is_not_positive_gives_no_change():
    matrix = np.array([[1, 2], [2, 1]], np.float32)
    assert not linear_algebra.solve_positive(matrix, np.ones((2, 1), np.float32)).any()


@pytest.mark.parametrize(
    "refine", [linear_algebra._refine_along_bands, linear_algebra._refine_by_inverse]
)
def test_a_banded_system_has_numpys_solution_on_any_platform(refine):
    rng = np.random.default_rng(0)
    root = np.triu(np.tril(rng.normal(size=(9, 9))), -2) + 4 * np.eye(9)
    matrix = root @ root.T
    bands = np.array([np.pad(np.diag(matrix, k), (0, k)) for k in range(3)], np.float32)
    right = rng.normal(size=(9, 4)).astype(np.float32)
    found = refine(bands, lambda x: right - matrix @ x.T, 1, np.ones((4, 9), np.float32))
    np.testing.assert_allclose(found.T, np.linalg.solve(matrix, right), atol=1e-5)
