"""Builds each ``.pyx`` file as a module. With QISKIT_MBO_CHECKED=1, kernels check their indices."""

import os
import platform
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

IS_CHECKED = os.environ.get("QISKIT_MBO_CHECKED") == "1"
# Cython's code for memory views is built once, as this module, and not into every kernel.
SHARED = "qiskit_mbo._cyutility"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": IS_CHECKED,
    "initializedcheck": IS_CHECKED,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
}
# Products are not fused with sums, so that a cost is the same to the last bit on every processor.
FLAGS = [
    *("-O1" if IS_CHECKED else "-O3", "-g0", "-ffp-contract=off"),
    *("-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"),
]


class BuildKernels(build_ext):
    def build_extensions(self):
        from Cython.Build import cythonize

        headers = Path(sysconfig.get_path("include"))
        if not (headers / "Python.h").exists():
            version = sysconfig.get_python_version()
            sys.exit(
                f"qiskit-mbo needs Python's C headers, which are not in {headers}. Install "
                f"python{version}-dev (Debian, Ubuntu) or python{version}-devel (Fedora, RHEL)."
            )
        translated = cythonize(
            self.extensions,
            build_dir=self.build_temp,
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SHARED,
            force=True,
        )
        sources = {module.name: module.sources for module in translated}
        for module in self.extensions:
            module.sources = sources[module.name]
            module.extra_compile_args = [] if self.compiler.compiler_type == "msvc" else FLAGS
        self.force, self.parallel = True, os.cpu_count()
        super().build_extensions()

    def build_extension(self, module):
        # The build backend asks for ziglang only where there is no other compiler.
        if not find_spec("ziglang"):
            return super().build_extension(module)
        target = Path(self.get_ext_fullpath(module.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        includes = [f"-I{folder}" for folder in (*module.include_dirs, *self.include_dirs)]
        command = [sys.executable, "-m", "ziglang", "cc", "-shared", "-DNDEBUG", *FLAGS, *includes]
        subprocess.run([*command, *module.sources, *zig_platform(), "-o", target], check=True)


def zig_platform():
    """Zig builds for the processor that it runs on unless it is told otherwise."""
    if sys.platform == "win32":
        library = f"-lpython{sysconfig.get_config_var('py_version_nodot')}"
        return ["-mcpu=baseline", "-DMS_WIN64", f"-L{Path(sys.base_prefix, 'libs')}", library]
    if sys.platform == "darwin":
        return ["-mcpu=baseline", "-undefined", "dynamic_lookup"]
    system = "gnu.2.17" if platform.libc_ver()[0] == "glibc" else "musl"
    return ["-mcpu=baseline", "-fPIC", "-target", f"{platform.machine()}-linux-{system}"]


def kernels():
    for path in sorted(Path("qiskit_mbo").rglob("*.pyx")):
        name = ".".join(path.with_suffix("").parts)
        yield Extension(name, [path.as_posix()], include_dirs=[path.parent.as_posix()])
    yield Extension(SHARED, [])


if __name__ == "__main__":
    setup(ext_modules=list(kernels()), cmdclass={"build_ext": BuildKernels})
