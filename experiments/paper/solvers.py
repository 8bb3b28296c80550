"""Four solvers under two schemes on the toy path, and what each scheme does to a real pair."""

import copy
import itertools
import time

import torch
from tqdm import tqdm

import torchelastic as te

from ..support.data import one_outline
from ..support.figures import panels, strips
from ..support.job import Job, Result
from .toy import sharpest_bend, toy_path, unfinished

_SCHEMES = {"galerkin": "-", "chain": "--"}
_SOLVERS = {"lbfgs": "C0", "beta": "C1", "paper": "C2", "sobolev": "C3"}


def _race(job: Job) -> list[Result]:
    settings, runs = job.config.experiment, []
    figure, axes = panels(2, len(settings.a_values), 3.2, 2.5, sharey=True)
    cases = list(itertools.product(enumerate(settings.a_values), _SCHEMES, _SOLVERS))
    for (column, a), scheme, solver in tqdm(cases, desc="solvers", disable=None):
        path = toy_path(job, settings.eccentricity, job.metric(a, scheme=scheme))
        unfinished(copy.deepcopy(path), solver=solver, max_iterations=1)  # warm up
        begin = time.perf_counter()
        found = unfinished(path, solver=solver, max_iterations=settings.iterations)
        share, seconds = (found.history / found.history[0]).cpu(), time.perf_counter() - begin
        count = torch.arange(1, len(share) + 1)
        style = {
            "color": _SOLVERS[solver],
            "linestyle": _SCHEMES[scheme],
            "label": f"{solver}, {scheme}",
        }
        axes[0, column].loglog(count, share, **style)
        axes[1, column].loglog(count * seconds / len(share), share, **style)
        axes[0, column].set(title=f"a = {a:g}", xlabel="iteration + 1", ylim=(1e-8, 1e3))
        axes[1, column].set(xlabel="seconds, at the mean rate")
        reached = (share < 1e-5).nonzero().flatten().tolist()
        case = {
            "a": a,
            "scheme": scheme,
            "solver": solver,
            "iterations": found.iterations,
            "seconds": seconds,
        }
        outcome = {
            "converged": found.converged,
            "final_share": share[-1],
            "below_1e-5_at": min(reached, default=None),
        }
        runs.append(case | outcome | {"history": found.history})
    for ax in axes[:, 0]:
        ax.set_ylabel("energy / starting energy")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    job.save_figure(figure, "solvers")
    return runs


def _step_sizes(job: Job) -> list[Result]:
    """Whether the paper's algorithm diverges at small a for every step, or only large ones."""
    settings, runs = job.config.experiment, []
    for step in tqdm(settings.step_sizes, desc="step sizes", disable=None):
        path = toy_path(
            job, settings.eccentricity, job.metric(min(settings.a_values), scheme="chain")
        )
        found = unfinished(path, solver="paper", step_size=step, max_iterations=settings.iterations)
        share, rises = found.history[-1] / found.history[0], (found.history.diff() > 0).sum()
        runs.append(
            {
                "step_size": step,
                "iterations": found.iterations,
                "final_share": share,
                "rises": rises,
            }
        )
    return runs


def _spikes(job: Job) -> list[Result]:
    source = one_outline(job, "source", te.shapes.hand(dtype=torch.float64), "hand").curves[0]
    target = one_outline(job, "target", te.shapes.star(dtype=torch.float64), "star").curves[0]
    rows, runs = {}, []
    for a, scheme in itertools.product((0.01, 0.25), _SCHEMES):
        metric = job.metric(a, scheme=scheme)
        path = te.ElasticPath(source, target, metric, n=job.config.n, steps=job.config.steps)
        found = unfinished(path, max_iterations=job.config.experiment.iterations)
        bends = sharpest_bend(found.angles)
        caption = f"{scheme}, a = {a:g}: length {found.length:.3f}, sharpest bend {bends.max():.2f}"
        rows[caption] = found.curves
        case = {"a": a, "scheme": scheme, "length": found.length, "converged": found.converged}
        distance = te.distance(source, target, metric, n=job.config.n)
        runs.append(
            case
            | {
                "matched": distance,
                "sharpest_bend": bends.max(),
                "at_the_ends": bends[[0, -1]].max(),
            }
        )
    job.save_figure(strips(rows), "spikes")
    return runs


def run(job: Job) -> Result:
    return {"toy_path": _race(job), "step_sizes": _step_sizes(job), "spikes": _spikes(job)}
