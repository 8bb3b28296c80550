"""Ties the paper's algorithm to autograd, and its discrete formulas to its smooth ones."""

import math

import pytest
import torch
from conftest import DOUBLE, close

import torchelastic as te
from torchelastic.curves.angles import bends, directions, turning_number
from torchelastic.metric.energy import chain
from torchelastic.metric.module import plain_metric
from torchelastic.paths.paper import algorithm_2, positions

A, B = 0.7, 1.9
both_kinds = pytest.mark.parametrize("closed", [True, False])


def theta(t, s):
    """A smooth path. Having only even harmonics, its curves close."""
    return (
        2 * math.pi * s
        + 0.4 * (1 + t * t) * (4 * math.pi * s + t).sin()
        + 0.2 * (2 * t).sin() * (8 * math.pi * s).cos()
    )


def rods(n):
    return (torch.arange(n, **DOUBLE) + 0.5) / n


def metric(closed):
    return te.ElasticMetric(A, B, closed=closed, scheme="chain")


def algorithm(times, n, closed):
    path = theta(times[:, None], rods(n))
    return path, algorithm_2(positions(path), plain_metric(metric(closed), torch.device("cpu")))


def error(actual, expected):
    return ((actual - expected).abs().max() / expected.abs().max()).item()


@both_kinds
def test_xi_tends_to_the_autograd_derivative(closed):
    errors = []
    for steps in 16, 64:
        path, gradient = algorithm(torch.linspace(0, 1, steps + 1, **DOUBLE), 24, closed)
        (slopes,) = torch.autograd.grad(metric(closed).energy(path.requires_grad_()), path)
        errors.append(error(gradient.xi, slopes[1:-1] * 24 * steps))
    assert errors[1] < min(errors[0] / 10, 1e-3)


@both_kinds
def test_m_dot_matches_finite_differences(closed):
    _, gradient = algorithm(torch.linspace(0, 1, 501, **DOUBLE), 24, closed)
    assert error(gradient.m_dot[1:-1], (gradient.m[2:] - gradient.m[:-2]) * 250) < 1e-4


@both_kinds
def test_the_horizontal_part_is_orthogonal_to_every_vertical_field(closed):
    n, angles = 15, theta(torch.tensor(0.3), rods(15))
    phi = torch.randn(n, **DOUBLE)
    tangent = directions(angles)
    normal = directions(angles + math.pi / 2)
    m = chain.slide(bends(angles, turning_number(angles) if closed else None), phi, A, B, closed)

    def edges(along):
        field = along[..., None] * tangent
        return field.roll(-1, -2) - field

    horizontal = phi[:, None] * normal / n - edges(m)
    verticals = edges(torch.eye(n, **DOUBLE)[0 if closed else 1 :])
    products = sum(
        w * (horizontal * e).sum(-1) * (verticals * e).sum(-1)
        for w, e in ((A, tangent), (B, normal))
    )
    close(products.sum(-1), 0)


def test_z_keeps_a_closed_curve_closed():
    close(algorithm(torch.linspace(0, 1, 5, **DOUBLE), 24, True)[1].z[:, -1], 0)


class Smooth:
    """Section 3 at t = 1/2, on a fine grid of vertices, with a dense solve for m."""

    def __init__(self, closed, cells=800, dt=1e-3):
        self.s = s = torch.linspace(0, 1, cells + 1, **DOUBLE)
        t = 0.5 + dt * torch.tensor([-1, 0, 1], **DOUBLE)[:, None]
        kappa = (theta(t, s + 1e-6) - theta(t, s - 1e-6)) / 2e-6
        phi = (theta(t + 1e-6, s) - theta(t - 1e-6, s)) / 2e-6
        eye = torch.eye(cells, **DOUBLE)
        matrix = (
            A * cells**2 * (2 * eye - eye.roll(1, 0) - eye.roll(-1, 0))
            + B * (kappa[:, :-1] ** 2).diag_embed()
        )
        first = 0 if closed else 1
        # One at a time, as MKL's batched LU can hang once torch.set_num_threads has been called.
        systems = zip(matrix[:, first:, first:], (B * kappa * phi)[:, first:-1], strict=True)
        m = torch.stack([torch.linalg.solve(*system) for system in systems])
        m = torch.cat([m, m[:, :1]], 1) if closed else torch.nn.functional.pad(m, (1, 1))

        def by_t(values):
            return (values[2] - values[0]) / (2 * dt)

        self.m, self.kappa, self.phi, self.m_t = m[1], kappa[1], phi[1], by_t(m)
        self.xi = B * (by_t(kappa * m - phi) + self.by_s((phi * m - kappa * m * m)[1]))
        twice = self.integral(self.integral(self.kappa * self.xi))
        self.beta = self.xi / B + self.kappa * (s * twice[-1] - twice) / A

    def by_s(self, values):
        return torch.gradient(values, spacing=(self.s,), edge_order=2)[0]

    def integral(self, values):
        return torch.nn.functional.pad(torch.cumulative_trapezoid(values, self.s), (1, 0))


@both_kinds
def test_the_discrete_formulas_tend_to_the_smooth_ones(closed):
    smooth, errors = Smooth(closed), []
    for n in 50, 400:
        path, gradient = algorithm(torch.linspace(0, 1, 201, **DOUBLE), n, closed)
        vertices, middles = slice(0, -1, 800 // n), slice(400 // n, None, 800 // n)
        beta, expected = gradient.beta[99], smooth.beta[middles]
        if closed:  # M's weak mode slides the base point, and the smooth formula drops it
            slide = metric(closed).riesz(path[100], smooth.kappa[middles])
            beta = beta - slide * ((beta - expected) @ slide) / (slide @ slide)
        m_error = error(gradient.m[99], smooth.m[vertices])
        xi_error = error(gradient.xi[99], smooth.xi[middles])
        errors.append(torch.tensor([m_error, xi_error, error(beta, expected)]))
    assert (errors[1] < errors[0] / 4).all()
    assert errors[1].max() < 0.1  # the chain is first order in 1/n


def test_the_single_integral_form_of_beta():
    f = Smooth(closed=False)
    density = f.by_s(f.m) ** 2 + B / A * (f.kappa**2 * f.m**2 - f.phi**2)
    c = f.integral(f.kappa * f.phi * f.m - f.phi**2)[-1]
    beta = f.xi / B + f.kappa * (-f.m_t - B / (2 * A) * c * f.s + f.integral(density) / 2)
    assert error(beta, f.beta) < 1e-3


@pytest.mark.parametrize("scheme", ["galerkin", "chain"])
@pytest.mark.parametrize("a", [0.01, 0.25, 100])
def test_the_default_solver_straightens_the_toy_path(a, scheme):
    circle, ellipse = (te.to_angles(te.shapes.ellipse(4000, aspect=r, **DOUBLE)) for r in (1, 2.14))
    weight = 1 - torch.linspace(-1, 1, 17, **DOUBLE).abs()[:, None]
    change = ellipse - circle - (ellipse - circle).mean()
    history = (
        te.ElasticPath.from_angles(circle + weight * change, te.ElasticMetric(a, scheme=scheme))
        .straighten()
        .history
    )
    assert history[:101].min() < 1e-5 * history[0]
