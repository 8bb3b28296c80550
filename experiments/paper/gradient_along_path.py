"""The negative gradient along the toy path, at one scale for each a."""

import torch

from ..support.figures import arrows, panels
from ..support.job import Job, Result
from .toy import descent_field, outward, toy_path


def run(job: Job) -> Result:
    settings, steps, cases = job.config.experiment, job.config.steps, []
    shown = torch.linspace(0, steps, 9).round().int().unique().tolist()
    figure, axes = panels(len(settings.a_values), len(shown), 1.15, 1.25)
    for row, a in zip(axes, settings.a_values, strict=True):
        curves, fields = descent_field(toy_path(job, settings.eccentricity, job.metric(a)))
        for ax, k in zip(row, shown, strict=True):
            title = f"a = {a:g}" if k == 0 else f"t = {k / steps:.3g}"
            arrows(ax, curves[k], fields[k], title, float(fields.norm(dim=-1).max()))
        whole, normal = fields.square().sum((1, 2)), outward(curves, fields).square().sum(1)
        shares = {
            "middle_share": whole[steps // 2] / whole.sum(),
            "of_normal_part": normal[steps // 2] / normal.sum(),
        }
        cases.append({"a": a, "norms": whole.sqrt(), **shares})
    job.save_figure(figure, "gradient_along_path")
    return {"cases": cases}
