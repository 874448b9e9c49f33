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
SHARED = "edge_agent._core.shared"  # Cython's own support code, which each module would otherwise hold again

# Cython finds a module's declarations by its dotted name, so cext/ is shown to it under that name.
package = Path("build/include/edge_agent/_core")
if not package.is_symlink():
    package.parent.mkdir(parents=True, exist_ok=True)
    package.symlink_to("../../../cext")

headers = sorted(str(path) for path in Path("cext").rglob("*") if path.suffix in (".h", ".pxd"))
modules = [
    Extension(
        f"edge_agent._core.{source.parent.name}.{source.stem}",
        [str(source)],
        include_dirs=["cext"],
        depends=headers,
        extra_compile_args=FLAGS,
    )
    for source in sorted(Path("cext").glob("*/*.pyx"))
]
setup(
    ext_modules=cythonize(
        [*modules, Extension(SHARED, ["build/shared.c"], extra_compile_args=["-O2", "-g0"])],
        build_dir="build",
        include_path=["build/include"],
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
    ),
    options={"build_ext": {"parallel": 2}},
)
