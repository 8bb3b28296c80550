"""Straightening the circle-ellipse-circle path."""

import torchelastic as te

from ..support.figures import panels
from ..support.job import Job, Result
from .toy import toy_path, unfinished


def run(job: Job) -> Result:
    def fresh() -> te.ElasticPath:
        return toy_path(job, job.config.experiment.eccentricity, job.metric())

    final = fresh().straighten(**job.solver)
    history = final.history
    # The paper shows the path after half its iterations. Ours has converged by then, so the
    # middle row is where half the energy has gone.
    halfway = int((history > history[0] / 2).sum().clamp(max=final.iterations))
    partial = unfinished(fresh(), **{**job.solver, "max_iterations": halfway})
    stages = {0: fresh().curves(), halfway: partial.curves, int(final.iterations): final.curves}

    figure, axes = panels(len(stages), 2, 4.2, 1.4, width_ratios=[3, 2])
    for ax, (iteration, curves) in zip(axes[:, 0], stages.items(), strict=True):
        te.plot.geodesic(curves, ax, frames=5, title=f"iteration {iteration}")
    for ax in axes[:, 1]:
        ax.remove()
    te.plot.history(final, figure.add_subplot(axes[0, 0].get_gridspec()[:, 1]))
    job.save_figure(figure, "toy_path")
    print(f"energy {history[0]:.4g} to {history[-1]:.4g} in {final.iterations} iterations")
    return {"iterations": final.iterations, "converged": final.converged, "history": history}
