"""An autoencoder of shapes, trained with the elastic loss and with its rivals."""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchelastic as te

from ..support.data import are_closed, collection, evenly
from ..support.figures import rows_of_shapes
from ..support.files import save
from ..support.job import Job, Result
from ..support.training import train
from . import shape_losses, shape_scores

FORMAT_VERSION = 1
LOSSES = "elastic", "procrustes", "distance_matrix", "elastic_and_procrustes"
_SHOWN, _SAMPLES = 9, 500
Loss = Callable[[Tensor, Tensor], Tensor]  # of decoded curves, and the indices of their targets


class Shapes(NamedTuple):
    outlines: te.Outlines
    closed: bool
    prepared: te.PreparedCurves  # for the encoder
    even: Tensor  # with as many evenly spaced points as the decoder gives
    is_held_out: Tensor


class Autoencoder(nn.Module):
    """If it is variational, the encoder gives a mean and a log variance for each code."""

    def __init__(self, job: Job, shapes: Shapes) -> None:
        super().__init__()
        config, settings = job.config, job.config.experiment
        space = {"dimensions": shapes.even.shape[-1], "closed": shapes.closed}
        ignored = {key: value for key, value in job.alignment.items() if key != "n"}
        encoder: Any = {"features": settings.latent * (1 + settings.variational)} | space | ignored
        decoder: Any = {"features": settings.latent, "points": settings.points} | space
        self.latent, self.is_variational, self.arguments = settings.latent, settings.variational, {}
        for name, offered in ("encoder", encoder), ("decoder", decoder):
            self.arguments[name] = job.arguments(f"experiment.{name}", **offered)
        self.encoder: nn.Module = job.build("experiment.encoder", **encoder)
        self.decoder: nn.Module = job.build("experiment.decoder", **decoder)
        is_ours = isinstance(self.encoder, te.nn.CurveEncoder)
        self.inputs: Any = shapes.prepared if is_ours else shapes.even
        # The decoder starts at a length near 2π, whatever the data's units.
        lengths = shapes.prepared.lengths
        self.scale = float(lengths.median()) / 6.28 if config.size and lengths is not None else 1.0

    def codes(self) -> Tensor:
        blocks = (self.inputs[begin : begin + 512] for begin in range(0, len(self.inputs), 512))
        return torch.cat([self.encoder(block)[:, : self.latent] for block in blocks])

    def sampled(self, count: int) -> Tensor:
        """Codes from the prior. A plain autoencoder has none, so a Gaussian is fitted instead."""
        codes = self.codes()
        if self.is_variational:
            return torch.randn(count, self.latent, device=codes.device)
        mixtures = torch.randn(count, len(codes), device=codes.device) / len(codes) ** 0.5
        return codes.mean(0) + mixtures @ (codes - codes.mean(0))

    def forward(self, batch: Tensor) -> tuple[Tensor, Tensor | float]:
        """The decoded curves, and the Kullback–Leibler divergence of their codes from N(0, 1)."""
        codes, log_variances = self.encoder(self.inputs[batch]).tensor_split([self.latent], 1)
        if not log_variances.numel():
            return self.scale * self.decoder(codes), 0.0
        divergence = (codes**2 + log_variances.exp() - log_variances - 1).sum(1).mean() / 2
        noise = torch.randn_like(codes) * (log_variances / 2).exp()
        return self.scale * self.decoder(codes + noise), divergence


def _shapes(job: Job) -> Shapes:
    settings = job.config.experiment
    outlines = collection(job, per_class=100, most=settings.most_shapes)
    if len(outlines) < 5:
        raise te.ShapeError(f"The autoencoder needs at least 5 outlines, not {len(outlines)}.")
    metric = job.metric(closed=are_closed(outlines))
    prepared = te.ElasticLoss(metric).prepare(outlines)
    even = torch.stack([evenly(curve, settings.points, metric.closed) for curve in outlines.curves])
    # Every fifth of each class, so that each is on both sides whatever the order of the data.
    order = sorted(range(len(outlines)), key=outlines.labels.__getitem__)
    is_held_out = torch.tensor(order).argsort() % 5 == 0
    return Shapes(outlines, metric.closed, prepared, even.to(job.device), is_held_out)


def _loss(name: str, job: Job, shapes: Shapes) -> Loss:
    if name == "elastic_and_procrustes":  # which crosses itself less often than the first alone
        shape, place = _loss("elastic", job, shapes), _loss("procrustes", job, shapes)
        return lambda curves, batch: shape(curves, batch) + 2 * place(curves, batch)
    if name != "elastic":
        rival = shape_losses.procrustes if name == "procrustes" else shape_losses.distance_matrices
        options = shapes.closed, job.config.reflection, job.config.reverse
        return lambda curves, batch: shape_losses.at_best_form(
            rival, curves, shapes.even[batch], *options
        ).mean()
    offered: Result = {
        "metric": job.metric(closed=shapes.closed),
        "strict": False,
        **job.as_distance,
    }
    elastic = job.build("experiment.loss", **offered)
    targets = elastic.prepare(shapes.outlines) if hasattr(elastic, "prepare") else shapes.even
    return lambda curves, batch: elastic(curves, targets[batch])


def _trained(name: str, seed: int, job: Job, shapes: Shapes) -> Autoencoder:
    settings, loss = job.config.experiment, _loss(name, job, shapes)
    torch.manual_seed(seed)  # the same start and batches for every loss
    model, training = Autoencoder(job, shapes).to(job.device), (~shapes.is_held_out).nonzero()[:, 0]
    optimizer = job.build("experiment.optimizer", model.parameters(), lr=settings.learning_rate)
    warm_up = max(settings.iterations // 20, 1)

    def rate(step: int) -> float:
        return min((step + 1) / warm_up, 1) * (1 - step / settings.iterations)

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)

    def loss_at(step: int) -> Tensor:
        batch = training[torch.randint(len(training), (settings.batch,))].to(job.device)
        curves, divergence = model(batch)
        total = loss(curves, batch) + settings.kl_weight * divergence
        if settings.repulsion and step >= settings.iterations // 4:
            total = total + settings.repulsion * te.repulsion(curves, shapes.closed).mean()
        return total

    train(job, f"{name} seed {seed}", model, optimizer, schedule, settings.iterations, loss_at, 1.0)
    return model.eval().requires_grad_(False)


def _scores(model: Autoencoder, shapes: Shapes) -> dict[str, float]:
    """On the held-out shapes: as many as their labels, closedness and dimensions allow."""
    codes, held_out, scores = model.codes(), shapes.is_held_out, {}
    samples = model.decoder(model.sampled(_SAMPLES))
    curves, codes = model.decoder(codes).cpu()[held_out], codes.cpu()
    targets = shapes.prepared.to("cpu")[held_out]
    scores["distance"] = float(te.distance(curves, targets).mean())
    kinds = {label: k for k, label in enumerate(dict.fromkeys(shapes.outlines.labels))}
    if 1 < len(kinds) < len(codes):
        classes = torch.tensor([kinds[label] for label in shapes.outlines.labels])
        known = codes[~held_out], classes[~held_out]
        guesses = shape_scores.predicted_classes(*known, codes[held_out])
        scores["macro_f1"] = shape_scores.macro_f1(classes[held_out], guesses)
    if curves.shape[-1] == 2 and shapes.closed:
        truth = torch.stack([evenly(curve, 256) for curve in shapes.outlines[held_out].curves])
        pairs = zip(curves.split(256), truth.split(256), strict=True)
        scores["iou"] = float(torch.cat([shape_scores.aligned_iou(*pair) for pair in pairs]).mean())
    if curves.shape[-1] == 2:
        for key, drawn in ("self_crossing", curves), ("samples_crossing", samples):
            scores[key] = float((~te.is_simple(drawn, shapes.closed)).double().mean())
    return scores


def _draw(job: Job, shapes: Shapes, models: dict[str, Autoencoder]) -> None:
    """Reconstructions by every model, and interpolations and samples from the first."""
    held_out = shapes.is_held_out.nonzero()[:, 0]
    shown = held_out[torch.linspace(0, len(held_out) - 1, _SHOWN).long().unique()].to(job.device)
    truth, metric = shapes.even[shown], te.ElasticMetric(closed=shapes.closed)
    rows = {"held-out shapes": truth}
    for name, model in models.items():
        curves = model.decoder(model.codes()[shown])
        rows[f"trained with {name}"] = te.align(truth, curves, metric, reflection=True).aligned
    job.save_figure(rows_of_shapes(rows, shapes.closed), "autoencoder")

    name, model = next(iter(models.items()))
    codes = model.codes()
    times = torch.linspace(0, 1, _SHOWN, device=codes.device)[:, None]
    ends = zip(shown[:3], shown.flip(0), strict=False)
    blends = {
        f"from {shapes.outlines.names[i]} to {shapes.outlines.names[j]}": model.decoder(
            codes[i].lerp(codes[j], times)
        )
        for i, j in ends
    }
    job.save_figure(rows_of_shapes(blends, shapes.closed), "interpolations")
    drawn = model.sampled(2 * _SHOWN).chunk(2)
    samples = {
        f"samples, trained with {name}": model.decoder(drawn[0]),
        "": model.decoder(drawn[1]),
    }
    job.save_figure(rows_of_shapes(samples, shapes.closed), "samples")


def _save(job: Job, shapes: Shapes, model: Autoencoder) -> None:
    stored: Result = {"format_version": FORMAT_VERSION, "scale": model.scale}
    for name, layer in ("encoder", model.encoder), ("decoder", model.decoder):
        state = {key: value.cpu() for key, value in layer.state_dict().items()}
        stored[name] = {"arguments": model.arguments[name], "state_dict": state}
        if job.has_changed(f"experiment.{name}._target_"):
            stored[name]["target"] = job.raw.experiment[name]._target_
    save(job.folder / "model.pt", lambda file: torch.save(stored, file))
    header = ["name", "label", "held out", *(f"code {k + 1}" for k in range(model.latent))]
    names, labels = shapes.outlines.names, shapes.outlines.labels
    codes, held_out = model.codes().tolist(), shapes.is_held_out.tolist()
    rows = ([names[k], labels[k], held_out[k], *code] for k, code in enumerate(codes))
    job.save_table("codes", [header], rows)


def run(job: Job) -> Result:
    settings = job.config.experiment
    if unknown := [name for name in settings.losses if name not in LOSSES]:
        raise te.ShapeError(f"experiment.losses has {unknown}; choose from {', '.join(LOSSES)}.")
    job.read.update(["experiment.kl_weight", "experiment.repulsion"])  # a resumed run may not
    shapes, firsts, results = _shapes(job), {}, {}
    for name in settings.losses:
        seeds = range(job.config.seed, job.config.seed + settings.seeds)
        models = [_trained(name, seed, job, shapes) for seed in seeds]
        runs, firsts[name] = [_scores(model, shapes) for model in models], models[0]
        columns = {key: [scores[key] for scores in runs] for key in runs[0]}
        means = {key: statistics.fmean(values) for key, values in columns.items()}
        figures = (
            f"{key} {means[key]:.3f} ({min(v):.3f} to {max(v):.3f})" for key, v in columns.items()
        )
        print(f"{name:16}", *figures, sep="  ", flush=True)
        results[name] = {**means, "seeds": runs}
    _save(job, shapes, firsts[settings.losses[0]])
    _draw(job, shapes, firsts)
    held_out = int(shapes.is_held_out.sum())
    counts = {"training_shapes": len(shapes.outlines) - held_out, "held_out_shapes": held_out}
    return {**counts, "trained_with": results}
