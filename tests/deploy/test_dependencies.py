"""pyproject.toml asks for what the code needs. `make test-oldest` tries the lower bounds."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions, version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
PRODUCT = ("algorithms", "streaming", "service")
OURS = {"boldstream", "benchmarks", "tests"}


def declared(*extras):
    """The versions that are allowed of each library, with these extras."""
    found = {}
    for line in PROJECT["dependencies"] + [line for extra in extras for line in EXTRAS[extra]]:
        wanted = Requirement(line)
        if wanted.name == "boldstream":
            found |= declared(*wanted.extras)
        else:
            found[canonicalize_name(wanted.name)] = wanted.specifier
    return found


def imported(*folders):
    """The dotted names that these folders import from other people's libraries."""
    names = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {name for name in names if name.split(".")[0] not in OURS | sys.stdlib_module_names}


def libraries(names):
    owners = packages_distributions()
    packages = {name.split(".")[0] for name in names}
    return {canonicalize_name(owners.get(package, [package])[0]) for package in packages}


@pytest.mark.parametrize(("folders", "extra"), [(PRODUCT, "site"), (["tests"], "dev")])
def test_whatever_is_imported_is_declared(folders, extra):
    used = libraries(imported(*folders))
    assert "numpy" in used
    assert not used - declared(extra).keys()


def test_a_site_gets_every_extra_but_the_developers():
    assert declared("site") == declared(*EXTRAS.keys() - {"dev", "bench"})


@pytest.mark.parametrize(
    ("library", "faulty"),
    [("typer", "0.27.1"), ("pydicom", "3.0.1"), ("charset-normalizer", "3.4.0")],
)
def test_releases_that_do_not_work_are_refused(library, faulty):
    assert faulty not in declared()[library]


def test_a_library_whose_insides_we_use_is_bounded():
    private = {name for name in imported(*PRODUCT) if "._" in name or ".core." in name}
    # We read files from inside the first three, and call what the others do not promise to keep.
    others = {"abagen", "nibabel", "nilearn", "llvmlite", "pydicom"}
    for library in libraries(private) | others:
        allowed = declared("site")[library]
        assert "9999" not in allowed, f"give {library} an upper bound"
        assert version(library) in allowed, f"{library} is tested at a version that is not allowed"
