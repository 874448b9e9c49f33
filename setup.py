"""Builds the Cython core. Everything else is in pyproject.toml."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# No fused multiply-add: every processor and vector width must round alike, or events would differ.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
DIRECTIVES = {
    "language_level": 3,
    "binding": False,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
PARTS = sorted(str(path) for pattern in ("*.pxi", "*.h") for path in Path("cext").rglob(pattern))

modules = [
    Extension(
        f"edge_agent._core.{source.stem}", [str(source)], include_dirs=["cext"], depends=PARTS, extra_compile_args=FLAGS
    )
    for source in sorted(Path("cext").glob("*.pyx"))
]
setup(ext_modules=cythonize(modules, build_dir="build", compiler_directives=DIRECTIVES))
