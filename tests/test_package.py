"""The package as a user meets it: installed, imported, and run from its docs."""

import ast
import dataclasses
import importlib
import os
import re
import runpy
import subprocess
import sys
import sysconfig
from pathlib import Path

import jax
import pytest

import emjax
from emjax._kernels import native
from emjax._kernels.hardware import Tuning

ROOT = Path(__file__).parents[1]


def python_blocks(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def run(*arguments, settings=None, **options):
    quick = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", **(settings or {})}
    return subprocess.check_output([sys.executable, *arguments], text=True, env=quick, **options)


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if python_blocks(page)],
    ids=lambda p: p.name,
)
@pytest.mark.slow_after(1)
def test_examples_in_the_docs_run(page):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # as users do
        exec(python_blocks(page), {"__name__": __name__})


@pytest.mark.slow
def test_without_a_compiler_it_installs_works_and_warns_once_on_a_large_fit(tmp_path):
    def build(hook, cwd):
        call = f"from scikit_build_core import build; build.{hook}({str(tmp_path)!r})"
        tools = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        settings = {"PATH": tools, "CXX": "no-such-compiler", "EMJAX_STRICT": "0"}
        run("-c", call, cwd=cwd, settings=settings)

    build("build_sdist", ROOT)
    run("-m", "tarfile", "-e", *tmp_path.glob("*.tar.gz"), tmp_path / "source")
    build("build_wheel", *tmp_path.glob("source/*"))
    run("-m", "zipfile", "-e", *tmp_path.glob("*.whl"), tmp_path)
    assert (tmp_path / "emjax" / "py.typed").exists()
    script = f"""
import sys; sys.path.append({sysconfig.get_path("purelib")!r})
import emjax, jax, numpy as np, warnings
assert emjax.__file__.startswith({str(tmp_path)!r})
x = np.random.default_rng(0).random((2**14, 32))
for k in (2, 32, 32):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = emjax.kmeans.fit(jax.random.key(0), x, k, init=x[:k], tol=1)
    print(fit.converged, sum("C++17 compiler" in str(each.message) for each in caught))
print(emjax.kernels())
"""
    # With no site module, an editable install cannot take the wheel's place.
    printed = run("-S", "-c", script, cwd=tmp_path, settings={"EMJAX_KERNELS": ""})
    assert printed.splitlines() == ["True 0", "True 1", "True 0", "jax"]


LAYERS = [
    {"_base"},
    {"_inputs"},
    {"_kernels"},
    {"_engine"},
    {"engine"},
    {"kmeans"},
    {"mixture"},
    {"gmm"},
    {"balanced_kmeans", "dbscan", "elliptical_kmeans", "hierarchical", "itvq", "kernel_kmeans"}
    | {"kmedoids", "leader", "pairwise", "sharding", "soft_kmeans", "spectral", "spherical_kmeans"}
    | {"hdbscan", "kprototypes", "mean_shift", "optics"},
    {"affinity_propagation", "fuzzy_cmeans", "leiden"},
    {"classify", "features", "inference", "metrics", "vq"},
    {"select"},
    {"estimators", "io", "plot", "report"},
]
EXTRAS = {"matplotlib": ["plot"], "sklearn": ["estimators"], "pandas": ["inference", "report"]}


def imports():
    """Each import in the source: the file, its package, and the path of what it takes."""
    for path in set((ROOT / "emjax").rglob("*.py")) - {ROOT / "emjax" / "__init__.py"}:
        own = path.relative_to(ROOT / "emjax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else []:
                yield path, own, f"{getattr(node, 'module', alias.name)}.{alias.name}".split(".")


def test_imports_point_down_the_layers_and_only_the_edges_use_extras():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path, own, (package, *rest) in imports():
        assert own in EXTRAS.get(package, [own]), path
        assert package != "emjax" or rest[0] == own or depth.get(rest[0], -1) < depth[own], path


def test_a_method_reaches_another_only_by_its_public_names_or_its_interface():
    for path, own, (package, other, *rest) in imports():
        if package == "emjax" and other != own and not other.startswith("_"):
            assert rest[:-1] in ([], ["internal"]), path
            assert not any(name.startswith("_") for name in rest), path


def test_no_method_reads_a_threshold_of_the_hardware_or_chooses_how_it_is_compiled():
    for path, own, names in imports():
        if own.startswith("_"):
            continue
        assert names[-1] not in ("hardware", "has_native_passes", "Effort", "plan_fit"), path
        assert not ({"hardware", "policy"} & set(names) and names[-1].isupper()), path
    # A pass that lives with its method may ask the tuning a question, but not read its settings.
    settings = "|".join(field.name for field in dataclasses.fields(Tuning))
    for path in (ROOT / "emjax").rglob("*.py"):
        if not path.relative_to(ROOT / "emjax").parts[0].startswith("_"):
            assert not re.findall(rf"\.(?:{settings})\b", path.read_text()), path


def test_the_two_worked_examples_import_only_public_names():
    taken = [
        names for _, own, names in imports() if own in ("affinity_propagation", "fuzzy_cmeans")
    ]
    ours = [names for names in taken if names[0] == "emjax"]
    assert ours
    assert all(len(names) == 2 and names[1] in emjax.__all__ for names in ours)


def test_pickles_that_name_the_files_of_earlier_releases_load():
    script = """
import pickle
for path in ("_core.pairwise Metric", "_core.status Status", "spectral._graph Graph",
             "mixture._columnwise RateComponents", "mixture._parameters Unconstrained",
             "mixture._variational VariationalFit", "soft_kmeans SoftKMeans",
             "kmeans.variants.soft SoftKMeans", "kmeans.variants.itvq ITVQFit",
             "kmeans.variants.leader Leaders"):
    module, name = path.split()
    assert pickle.loads(f"cemjax.{module}\\n{name}\\n.".encode()).__name__ == name
print("loaded")
"""
    assert run("-c", script).strip() == "loaded"


def test_every_public_name_is_documented_and_in_the_reference():
    reference = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    for name in set().union(*LAYERS[4:]):
        module = importlib.import_module(f"emjax.{name}")
        assert f"::: emjax.{name}\n" in reference
        for item in set(module.__all__) - {"Data"}:
            # A dataclass or a named tuple with no docstring is given its signature for one.
            text = getattr(module, item).__doc__
            assert text, f"{name}.{item}"
            assert not text.startswith(f"{item}("), f"{name}.{item}"


def test_the_native_passes_load_unless_they_are_turned_off():
    """Their own tests would only be skipped. `EMJAX_STRICT=1 make -B test` shows a failed build."""
    assert native.bodies().failure == ""


def test_importing_loads_no_extra():
    loaded = set(run("-c", "import sys; from emjax import *; print(*sys.modules)").split())
    assert not loaded & {"sklearn", "matplotlib", "optax", "pandas"}


@pytest.mark.optimized
@pytest.mark.slow
def test_the_demo_saves_a_picture(tmp_path, capsys):
    runpy.run_path(ROOT / "examples" / "demo.py")["main"](tmp_path / "demo.png")
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "BIC 580.8" in capsys.readouterr().out
