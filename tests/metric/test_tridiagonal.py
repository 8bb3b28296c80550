import pytest
import torch
from conftest import DOUBLE, close

import torchelastic as te


def system(n, device, batch=(3, 4)):
    diagonal, off, rhs = torch.rand(3, *batch, n, device=device, **DOUBLE)
    return diagonal + 2.1, off * 2 - 1, rhs


def dense(diagonal, off):
    coupling = off.diag_embed().roll(-1, -1)
    return diagonal.diag_embed() + coupling + coupling.mT


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7, 16, 33, 100])
def test_agrees_with_a_dense_solve(n, device):
    diagonal, off, rhs = system(n, device)
    expected = torch.linalg.solve(dense(diagonal, off), rhs[..., None])[..., 0]
    close(te.solve_cyclic_tridiagonal(diagonal, off, rhs), expected)


def test_definite_without_diagonal_dominance(device):
    left, right = torch.randn(2, 41, device=device, **DOUBLE)
    diagonal, off = right**2 + left.roll(-1) ** 2 + 1e-3, left * right
    assert (diagonal < off.abs() + off.roll(-1).abs()).any()
    close(dense(diagonal, off) @ te.solve_cyclic_tridiagonal(diagonal, off, left), left)


def test_first_and_second_derivatives(device):
    diagonal, off, rhs = system(5, device, (2,))
    inputs = [t.clone().requires_grad_() for t in (diagonal[0], off, rhs)]
    assert torch.autograd.gradcheck(
        te.solve_cyclic_tridiagonal, inputs, check_batched_grad=True, check_forward_ad=True
    )
    assert torch.autograd.gradgradcheck(te.solve_cyclic_tridiagonal, inputs)


def test_a_system_too_large_for_a_matrix(device):
    diagonal, off, rhs = system(300_001, device, ())
    x = te.solve_cyclic_tridiagonal(diagonal, off, rhs)
    close(off * x.roll(1) + diagonal * x + (off * x).roll(-1), rhs)


def test_failures_are_named(device):
    zeros = torch.zeros(4, device=device)
    with pytest.raises(te.ShapeError, match="singular"):
        te.solve_cyclic_tridiagonal(zeros, zeros, zeros + 1)
    with pytest.raises(te.ShapeError, match="rhs contains NaN"):
        te.solve_cyclic_tridiagonal(zeros + 1, zeros, zeros / 0)
    with pytest.raises(te.ShapeError, match="last dimension"):
        te.solve_cyclic_tridiagonal(zeros, zeros[:3], zeros)
