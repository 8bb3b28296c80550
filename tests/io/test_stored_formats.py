"""What format version 1 stored, written out by hand. Every later release must still read these."""

import json

import numpy as np
import pytest
import torch
from conftest import DOUBLE, close
from torchelastic.experiments.collections.blocks import BlockStore, fingerprint

import torchelastic as te

POINTS = [[0.0, 0.0], [2.0, 0.5], [1.0, 3.0]]
CSV = "curve,name,label,closed,x,y,torchelastic_format\n" + "".join(
    f"0,'=a,oak,0,{x},{y},{{0}}\n" for x, y in POINTS
)
SVG = """<svg data-torchelastic-format="{0}">
<path data-name="=a" data-label="oak" d="M0 0 L2 -0.5 L1 -3"/></svg>"""


def store(path, version):
    if path.suffix == ".npz":
        np.savez(
            path,
            format_version=version,
            points=POINTS,
            offsets=[0, 3],
            names=["=a"],
            labels=["oak"],
            closed=[False],
        )
    else:
        path.write_text((CSV if path.suffix == ".csv" else SVG).format(version))
    return path


@pytest.mark.parametrize("name", ["a.csv", "a.svg", "a.npz"])
def test_outline_files(tmp_path, name):
    o = te.read_outlines(store(tmp_path / name, 1))
    assert (o.curves[0].tolist(), o.names, o.labels, o.closed) == (POINTS, ["=a"], ["oak"], [False])
    with pytest.raises(te.ShapeError, match="upgrade"):
        te.read_outlines(store(tmp_path / name, 99))


def test_state_dicts():
    one, angles = torch.tensor(1), torch.rand(3, 5, **DOUBLE)
    weights = {
        "format_version": one,
        "initial_a": one * 0.5,
        "initial_b": one * 2.0,
        "log_gain": torch.tensor([1.0, 0]),
    }
    path = te.ElasticPath.from_angles(0 * angles, te.ElasticMetric(closed=False))
    own = {"format_version": one, "interior": angles[1:2], "ends": angles[::2]}
    path.load_state_dict(own | {f"metric.{key}": value for key, value in weights.items()})
    close(path.angles(), angles)
    close(torch.stack([path.metric.a, path.metric.b]), [np.e / 2, 2])


def test_distance_blocks(tmp_path):
    digest = "2a65eef0c81d0e4596c4fbe56e2c3eb0118e936f0938ae642f703b1f7f08f8d0"
    assert fingerprint(te.Outlines([POINTS])) == digest
    (tmp_path / "manifest.json").write_text(
        json.dumps({"format_version": 1, "data": digest, "block": 2})
    )
    for name, values in {"0-0": [[0, 1.0], [1, 0]], "0-2": [[2.0], [3]], "2-2": [[0.0]]}.items():
        np.save(tmp_path / name, values)
    assert BlockStore(tmp_path, 3, 2, {"data": digest}).assemble().tolist() == [
        [0, 1, 2],
        [1, 0, 3],
        [2, 3, 0],
    ]
