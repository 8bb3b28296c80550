"""The types of every setting. Their values, with comments, are in configs/."""

from dataclasses import dataclass
from typing import Any

from hydra.core.config_store import ConfigStore

PATH_KEYS = "source", "target", "data", "experiment.matrix", "experiment.cache"
Built = dict[str, Any]  # a `_target_` and its arguments, for `hydra.utils.instantiate`


@dataclass
class Metric:
    _target_: str
    a: float
    b: float
    scheme: str
    closed: bool | None


@dataclass
class Solver:
    name: str
    max_iterations: int
    tolerance: float
    step_size: float | None


@dataclass
class Config:
    experiment: Any
    metric: Metric
    solver: Solver
    source: str | None
    target: str | None
    data: str | None
    read: dict[str, Any]
    n: int
    steps: int
    rotation: bool
    reflection: bool
    size: bool
    reverse: bool
    method: str
    device: str
    seed: int


@dataclass
class Experiment:
    name: str


@dataclass
class Geodesic(Experiment):
    """the geodesic and distance from source= to target= (the default)"""

    method: str
    animation: bool


@dataclass
class Training(Experiment):
    loss: Built
    optimizer: Built
    checkpoint_seconds: float


@dataclass
class Fit(Training):
    """deform a circle into each shape by gradient descent"""

    most_shapes: int
    modes: int
    warm_up: float
    warm_up_a: float
    iterations: int
    learning_rate: float


@dataclass
class Autoencoder(Training):
    """learn codes for shapes, with the elastic loss and with two rivals"""

    losses: list[str]
    encoder: Built
    decoder: Built
    repulsion: float
    most_shapes: int
    points: int
    latent: int
    variational: bool
    kl_weight: float
    seeds: int
    iterations: int
    batch: int
    learning_rate: float


@dataclass
class OnImages(Training):
    network: Built
    losses: list[str]
    backbone: str | None
    side: int
    views: int
    training_share: float
    tuning: list[float]
    seeds: int
    iterations: int
    batch: int
    images: int


@dataclass
class Contours(OnImages):
    """train one snake to outline objects in images, with each of seven losses"""

    learning_rates: dict[str, float]
    position: float
    dice_weight: float
    vertices: int


@dataclass
class Masks(OnImages):
    """train one network to predict masks, with MaskLoss and with its rivals"""

    learning_rate: float
    weights: dict[str, float]
    whole: bool


@dataclass
class LearnMetric(Training):
    """learn a/b from class labels, beside a grid search"""

    most_shapes: int
    iterations: int
    learning_rate: float
    grid: list[float]


@dataclass
class Pairwise(Experiment):
    """the distance matrix of data=; resumes, and shards under torchrun"""

    block: int


@dataclass
class Embed(Pairwise):
    """features, nearest neighbours and a map of data=; resumes, and shards"""

    pivots: int
    approximate: bool
    checkpoint_seconds: float
    neighbours: int


@dataclass
class Retrieval(Experiment):
    """nearest-neighbour accuracy, bullseye score and a map of the shapes"""

    whole: bool
    matrix: str | None
    top: int | None
    baseline: bool
    block: int
    neighbours: int


@dataclass
class Statistics(Experiment):
    """class means, modes of variation and a linear model, with an HTML report"""

    modes: int
    most_classes: int
    permutations: int
    formula: str | None
    by: str
    blocks: str | None
    specimens: str | None


@dataclass
class Benchmark(Experiment):
    """speed, accuracy and growth, beside other libraries"""

    parts: list[str]
    repeats: int
    peer_pairs: int
    cache: str | None


@dataclass
class Devices(Experiment):
    """each back end's agreement with the CPU, and its time against batch size"""

    batches: list[int]
    repeats: int
    slowest: float


@dataclass
class Paper(Experiment):
    """all the experiments below: section 5 of Tumpach and Preston"""

    parts: list[str]


@dataclass
class ToyPath(Experiment):
    """straighten the circle-ellipse-circle path"""

    eccentricity: float


@dataclass
class GradientRatios(Experiment):
    """the negative gradient at the ellipse, across a/b"""

    eccentricity: float
    a_values: list[float]


@dataclass
class GradientEccentricities(Experiment):
    """the same, across eccentricities"""

    a_values: list[float]
    eccentricities: list[list[float]]


@dataclass
class GradientAlongPath(GradientRatios):
    """the negative gradient along the whole path"""


@dataclass
class Landscape(Experiment):
    """energy surfaces of the circle, ellipse and square family"""

    a_values: list[float]
    amplitude: float
    resolution: int


@dataclass
class Hand(Experiment):
    """five paths for a hand losing a finger, and their energies"""

    a_values: list[float]
    finger: int


@dataclass
class Solvers(GradientRatios):
    """four solvers and two schemes compared, and the chain scheme's spikes"""

    iterations: int
    step_sizes: list[float]


EXPERIMENTS: dict[str, type[Experiment]] = {
    "geodesic": Geodesic,
    "fit": Fit,
    "autoencoder": Autoencoder,
    "contours": Contours,
    "masks": Masks,
    "learn_metric": LearnMetric,
    "pairwise": Pairwise,
    "embed": Embed,
    "retrieval": Retrieval,
    "statistics": Statistics,
    "benchmark": Benchmark,
    "devices": Devices,
    "paper": Paper,
    "toy_path": ToyPath,
    "gradient_ratios": GradientRatios,
    "gradient_eccentricities": GradientEccentricities,
    "gradient_along_path": GradientAlongPath,
    "landscape": Landscape,
    "hand": Hand,
    "solvers": Solvers,
}

for _name, _schema in {"config": Config, **EXPERIMENTS}.items():
    ConfigStore.instance().store(_name, _schema, group="schema")
