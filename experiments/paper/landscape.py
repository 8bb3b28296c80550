"""Energies of paths from a circle to a stretched and squared shape, and back."""

import math

import torch

import torchelastic as te

from ..support.figures import panels
from ..support.job import Job, Result
from .toy import circle_angles


def run(job: Job) -> Result:
    settings, circle = job.config.experiment, circle_angles(job)
    # The paper gives no formula. The second harmonic of θ makes an oval and the fourth a square.
    harmonics = torch.stack([(2 * circle).sin(), (4 * circle).sin()])

    def family(count: int) -> torch.Tensor:
        values = torch.linspace(-1, 1, count).to(circle) * settings.amplitude
        return torch.stack(torch.meshgrid(values, values, indexing="xy"), -1)

    figure, axes = panels(1, 1, 4, 4)
    te.plot.outlines(te.to_points(circle + family(5).flip(0) @ harmonics), axes[0, 0], columns=5)
    job.save_figure(figure, "family")

    swell = (math.pi * torch.linspace(0, 1, job.config.steps + 1).to(circle)).sin()[:, None]
    grid, pure = family(settings.resolution), settings.amplitude * harmonics
    figure, axes = panels(1, len(settings.a_values) + 1, 3.3, 3.1, subplot_kw={"projection": "3d"})
    cases = []
    for k, a in enumerate(settings.a_values):
        metric = job.metric(a)
        energies = metric.energy(circle + swell * (grid @ harmonics)[..., None, :])
        ellipse, square = metric.energy(circle + swell * pure[:, None]).tolist()
        for ax in axes[0, k], axes[0, -1]:
            ax.plot_surface(
                *grid.cpu().numpy().transpose(2, 0, 1),
                energies.cpu().numpy(),
                color=f"C{k}",
                alpha=0.8,
            )
            ax.set(xlabel="ellipse", ylabel="square")
            ax.locator_params(nbins=4)
            ax.set_box_aspect(None, zoom=0.85)
        axes[0, k].set_title(f"a = {a:g}")
        cases.append({"a": a, "to_ellipse": ellipse, "to_square": square, "energies": energies})
        print(f"a={a:g}: energy {ellipse:.4g} to the ellipse, {square:.4g} to the square")
    axes[0, -1].set_title("on one scale")
    job.save_figure(figure, "landscape")
    return {"amplitudes": grid[0, :, 0], "cases": cases}
