"""No kernel is left to be compiled during a scan."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]

# This needs a process of its own, in which no other test has used a kernel.
SCRIPT = """
import importlib, json, sys, tempfile
from pathlib import Path
from numba.core.dispatcher import Dispatcher
from boldstream.service.pipeline.warm_up import warm_up

warm_up()
modules = [importlib.import_module(name) for name in sys.argv[1:]]
kernels = {
    f"{module.__name__}.{name}": value
    for module in modules
    for name, value in vars(module).items()
    if isinstance(value, Dispatcher) and value.__module__ == module.__name__
}
before = {name: len(kernel.signatures) for name, kernel in kernels.items()}
# A kernel that only other kernels call is compiled into them.
called = {f"{k.__module__}.{n}" for k in kernels.values() for n in k.py_func.__code__.co_names}

from msgspec import convert
from msgspec.structs import replace
from boldstream.algorithms.detectors import DETECTORS
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.offline import analyze
from tests import scans

settings = {"detection": {"detector": list(DETECTORS)}}
setup = Setup(None, convert(settings, Protocol), list(scans.EVENTS))
with tempfile.TemporaryDirectory() as folder:
    first, repeat = Path(folder, "first"), Path(folder, "repeat")
    analyze(scans.volumes("first"), setup, first, lambda _: None)
    stored = [replace(v, data=v.data.astype("i2", "C")) for v in scans.volumes("repeat", seed=1)]
    analyze(stored, setup, repeat, lambda _: None, after=[first])
print(json.dumps({
    "kernels": len(kernels),
    "unreached": [name for name in kernels if not before[name] and name not in called],
    "late": [name for name, kernel in kernels.items() if len(kernel.signatures) > before[name]],
}))
"""


@pytest.mark.long
def test_the_warm_up_reaches_every_kernel_with_the_types_of_a_real_run():
    counts = {
        ".".join(["boldstream", *path.relative_to(ROOT).with_suffix("").parts]): count
        for folder in ("algorithms", "service")
        for path in (ROOT / folder).rglob("*.py")
        if (count := sum(map(path.read_text().count, ("@kernel\n", "@exact_kernel\n"))))
    }
    command = [sys.executable, "-c", SCRIPT, *counts]
    found = json.loads(subprocess.check_output(command, cwd=ROOT, text=True))
    assert found == {"kernels": sum(counts.values()), "unreached": [], "late": []}


def test_only_real_compiling_is_reported(tmp_path):
    (tmp_path / "module.py").write_text(
        "from boldstream.algorithms.core.jit import kernel, reporting\n"
        "@kernel\n"
        "def double(x):\n"
        "    return 2 * x\n"
        "with reporting(print):\n"
        "    double(1)\n"
    )
    command = [sys.executable, tmp_path / "module.py"]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (subprocess.check_output(command, env=env, text=True) for _ in range(2))
    assert first.startswith("compiling the numerical routines: 1 of 1") and second == ""
