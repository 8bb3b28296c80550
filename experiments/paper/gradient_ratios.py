"""The negative gradient at the toy path's middle shape, across a/b."""

from ..support.figures import arrows, panels
from ..support.job import Job, Result
from .toy import GRADIENTS, middle_gradient


def run(job: Job) -> Result:
    settings, cases = job.config.experiment, []
    figure, axes = panels(len(GRADIENTS), len(settings.a_values), 1.6, 1.7)
    for row, gradient in zip(axes, GRADIENTS, strict=True):
        for ax, a in zip(row, settings.a_values, strict=True):
            curve, field, numbers = middle_gradient(job, settings.eccentricity, a, gradient)
            arrows(ax, curve, field, f"{gradient}\na/b = {a / job.config.metric.b:g}")
            cases.append(numbers)
    job.save_figure(figure, "gradient_ratios")
    return {"cases": cases}
