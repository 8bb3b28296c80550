"""The negative gradient at the toy path's middle shape, across a/b."""

from .support.figures import arrows, panels
from .support.job import Job, Result
from .support.toy import middle_gradient


def run(job: Job) -> Result:
    settings, cases = job.config.experiment, []
    figure, axes = panels(1, len(settings.a_values), 1.7, 1.7)
    for ax, a in zip(axes[0], settings.a_values, strict=True):
        curve, field, numbers = middle_gradient(job, settings.eccentricity, a)
        arrows(ax, curve, field, f"a/b = {a / job.config.metric.b:g}")
        cases.append(numbers)
    job.save_figure(figure, "gradient_ratios")
    return {"cases": cases}
