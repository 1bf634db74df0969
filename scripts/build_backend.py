"""Setuptools' build backend, which also asks for Zig's C compiler on a machine that has none."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403


def has_compiler() -> bool:
    """Whether the compiler that setuptools would call is there, with the C library's headers."""
    if sys.platform == "win32":
        installer = Path(os.environ.get("PROGRAMFILES(X86)", ""), "Microsoft Visual Studio")
        return (installer / "Installer" / "vswhere.exe").exists()
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <math.h>\nint main(void) { return 0; }\n")
        try:
            done = subprocess.run([*compiler, "probe.c"], cwd=folder, capture_output=True)
        except OSError:
            return False
    return done.returncode == 0


def _compiler_package() -> list[str]:
    return [] if has_compiler() else ["ziglang>=0.14"]


def get_requires_for_build_wheel(config_settings=None):
    return build_meta.get_requires_for_build_wheel(config_settings) + _compiler_package()


def get_requires_for_build_editable(config_settings=None):
    return build_meta.get_requires_for_build_editable(config_settings) + _compiler_package()
