"""The layout's rules, and the manual's examples."""

import ast
import doctest
import graphlib
import importlib.util
import inspect
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
import types
import typing

import hydra
import pytest
import torch
from conftest import ROOT, shared
from torchelastic.experiments.app import _quote_path

import torchelastic as te

LAYERS = [
    "errors progress pickling",
    "backends",
    "curves",
    "metric",
    "matching",
    "paths",
    "io",
    "legacy",
    "compare",
    "raster nn",
    "stats plot shapes losses",
    "compile",
]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path, package):
    """The modules that a file imports, at its top or within functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                member = f"{module}.{alias.name}"
                yield member if member in LIBRARY else module


LIBRARY = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "torchelastic").rglob("[!_]*.py")
}
GRAPH = {name: set(imports(path, name.rpartition(".")[0])) for name, path in LIBRARY.items()}


def test_imports_run_one_way():
    depth = {name: k for k, layer in enumerate(LAYERS) for name in layer.split()}
    for name, imported in GRAPH.items():
        home = name.split(".")[1]
        for module in imported:
            top, layer, *_ = [*module.split("."), ""]
            assert top not in ("hydra", "omegaconf", *(["torch"] if ".cpu" in name else [])), name
            assert top != "torchelastic" or layer == home or depth[layer] < depth[home], name
            assert layer != "legacy" or home in ("legacy", "compare", "stats"), name


def test_a_reference_launches_no_kernel():
    launchers = {"torchelastic.backends.launch", "torchelastic.backends.operation"}
    assert [name for name in GRAPH if name.endswith(".reference") and GRAPH[name] & launchers] == []


def test_a_distance_visits_few_files():
    x, y, visited = te.shapes.hand().requires_grad_(), te.shapes.star(), set()
    metric, home = te.ElasticMetric(), str(ROOT / "torchelastic")
    te.distance(x, y, metric).backward()  # which loads the kernels
    sys.setprofile(lambda frame, *_: visited.add(frame.f_code.co_filename))
    try:
        te.distance(x, y, metric).backward()
    finally:
        sys.setprofile(None)
    assert 5 < sum(name.startswith(home) for name in visited) < 20


def test_no_imports_go_round_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) > len(LIBRARY)


def test_every_package_is_shipped():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    for top in "torchelastic", "experiments":
        for path in (ROOT / top).rglob("__init__.py"):
            parts = path.parent.relative_to(ROOT).parts
            assert (
                ".".join(["torchelastic", *parts[top == "torchelastic" :]]) in settings["packages"]
            )


def test_experiments_use_only_public_names():
    for path in (ROOT / "experiments").rglob("*.py"):
        for module in imports(path, ".".join(path.relative_to(ROOT).parts[:-1])):
            assert not module.startswith("torchelastic."), path
        assert set(re.findall(r"\bte\.(\w+)", path.read_text("utf-8"))) <= {
            *te.__all__,
            "__version__",
        }, path


def test_importing_loads_nothing_heavy():
    heavy = {"numba", "matplotlib", "hydra", "scipy", "PIL", "sympy", "torch._dynamo"}
    code = f"import sys, torchelastic; assert not (found := {heavy} & set(sys.modules)), found"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    cells = " ".join(line for line in page.splitlines() if line.startswith("|"))
    entries = {name.rpartition(".")[2] for name in re.findall(r"`([\w.]+)`", cells)}
    assert {*te.__all__, *te.nn.__all__, *te.plot.__all__, *te.shapes.__all__} - entries == {
        "nn",
        "plot",
        "shapes",
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, tmp_path, monkeypatch):
    """Its Python runs, its commands compose, and its links lead somewhere."""
    text, scope = page.read_text("utf-8").replace("\\\n", ""), {}
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(code, page.name, "exec"), scope)
    with hydra.initialize_config_module("torchelastic.configs", version_base="1.3"):
        for command in re.findall(
            r"(?:^|`|-m )torchelastic ((?:\S+=|\+)(?:(?! --)[^`\n])*)", text, re.MULTILINE
        ):
            hydra.compose(
                "config", [_quote_path(word, False) for word in shlex.split(command, comments=True)]
            )
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (te, te.nn, te.plot, te.shapes)
    for name in module.__all__
    if callable(getattr(module, name))
}


def documented(docstring):
    """The names that head an entry, as in `x, y : curves` or `**options`."""
    heads = re.findall(r"(?m)^(\*\*\w+$|\w+(?:, \w+)*(?= : ))", docstring)
    return set(re.findall(r"\w+", " ".join(heads)))


@pytest.mark.parametrize("name", PUBLIC)
def test_an_editor_can_show_the_source_and_the_types(name):
    public = PUBLIC[name]
    assert public.__name__ in inspect.getsource(public)
    classes = [base for base in getattr(public, "__mro__", []) if "torchelastic" in str(base)]
    methods = [
        method
        for base in classes
        for title, method in vars(base).items()
        if inspect.isfunction(method) and (title == "__init__" or title[0] != "_")
    ]
    for function in methods if inspect.isclass(public) else [public]:
        hints = inspect.get_annotations(function)
        assert [key for key, hint in hints.items() if hint is typing.Any] == [], function


@pytest.mark.parametrize(
    ("call", "given"),
    [(te.cdist, [0]), (te.neighbors, [0, 1]), (te.ElasticLoss, []), (te.read_outlines, [0])],
)
def test_a_mistyped_option_names_the_call(call, given):
    with pytest.raises(TypeError, match=rf"{call.__name__}.*reflexion"):
        call(*given, reflexion=True)


def test_results_load_as_weights_only(tmp_path):
    prepared = te.ElasticLoss(n=12).prepare(te.shapes.star())
    torch.save(prepared, tmp_path / "prepared.pt")
    with torch.serialization.safe_globals([te.PreparedCurves]):
        assert torch.equal(torch.load(tmp_path / "prepared.pt").angles, prepared.angles)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_every_parameter_and_its_examples_run(name, tmp_path, monkeypatch):
    public, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert "Examples\n---" in text
    if (
        not (inspect.isclass(public) and issubclass(public, Exception))
        and public is not te.PreparedCurves
    ):
        parameters = [own for own in inspect.signature(public).parameters if own[0] != "_"]
        assert set(parameters) <= documented(text)
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(
        public, name, module=False, globs={"te": te, "torch": torch}
    ):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


def test_code_that_the_manual_shows_fits_80_columns():
    shown = [script.read_text("utf-8") for script in ROOT.glob("examples/*.py")]
    for public in PUBLIC.values():
        for own in public, *filter(inspect.isfunction, vars(public).values()):
            shown.append((inspect.getdoc(own) or "").partition("Examples\n---")[2])
    for page in PAGES:
        shown += re.findall(r"```\w+\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert [line for code in shown for line in code.splitlines() if len(line) > 80] == []


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        scope = runpy.run_path(str(ROOT / f"examples/{name}.py"))
        assert (tmp_path / f"{name}.png").exists()
        return types.SimpleNamespace(**scope)

    return run


SUCCEEDED = {
    "allometry": lambda own: own.result.table.loc["log(area)", "p_value"] < 0.01,
    "bundle": lambda own: own.shares.sum() > 0.9,  # they were made from two numbers
    "classify": lambda own: own.accuracy > 0.85,
    "compare": lambda own: own.path.length < 1.01 * own.found.distance,
    "dataset": lambda own: own.error < 0.008,
    "fonts": lambda own: own.distances.argmin(1).tolist() == [0, 1, 2],
    "latent_space": lambda own: sum(own.history[-20:]) < 0.3 * sum(own.history[:20]),
    "own_metric": lambda own: own.history[-1] < 0.95 * own.history[0],
    "straighten": lambda own: (
        own.values[-1] > 0.99 * own.values[-20] and own.strays[1] < 0.1 * own.strays[0]
    ),
    "train_contours": lambda own: own.after < 0.4 * own.before,
}


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
def test_an_example(name, run_example):
    assert SUCCEEDED[name](run_example(name))
    assert f"figures/{name}.png" in (ROOT / "docs/examples.md").read_text("utf-8")


@pytest.mark.slow
def test_the_examples_on_real_outlines(run_example):
    assert run_example("bundle", shared("data/sets/bundles.npz"), 0).shares.sum() > 0.2
    table = run_example("allometry", shared("data/sets/swedish_leaves.npz")).result.table
    assert table.loc["species", "r2"] > table.loc["log(area)", "r2"] > 0


def test_the_citation_is_of_this_release():
    assert f"\nversion: {te.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
