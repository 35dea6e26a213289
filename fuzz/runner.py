"""`python -m fuzz.runner TARGET CORPUS [libFuzzer's flags]`, in the sanitized environment."""

import importlib
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["vsbbf"]):
    target = importlib.import_module(f"fuzz.{sys.argv.pop(1)}")

if "sanitized" not in str(sys.modules["vsbbf.kernel._native"].__file__):
    raise SystemExit("the kernel that was imported has no sanitizers: use make fuzz")
for number, seed in enumerate(target.seeds()):
    Path(sys.argv[1], f"seed-{number}").write_bytes(seed)
atheris.Setup(sys.argv, target.check)
atheris.Fuzz()
