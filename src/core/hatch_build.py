"""Builds the core with CMake while pip builds a wheel. If that fails, the package is installed without it."""

import os
import shlex
import shutil
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags
from packaging.version import Version

CORE = Path(__file__).parent
LIBRARY = "libl2box.*"
ZIG, CMAKE, NINJA = "ziglang>=0.17,<0.18", "cmake>=3.21", "ninja>=1.11"
# Where PyPI has all three. Elsewhere, asking for them would fail the whole install.
PLATFORMS = {
    *(f"{libc}_{machine}" for libc in ("manylinux_2_17", "musllinux_1_2") for machine in ("x86_64", "aarch64")),
    *("macosx_13_0_arm64", "macosx_13_0_x86_64", "win_amd64", "win_arm64"),
}
PROBE = """
#include <algorithm>
#include <cmath>
#if __GNUC__ < 9 && __clang_major__ < 10
#error too old
#endif
using Pack = float __attribute__((vector_size(16)));
Pack probe(Pack x, float y) { return x < std::clamp(std::exp(y), 1.0f, 2.0f) ? x : -x; }
"""


class CoreHook(BuildHookInterface):
    """L2BOX_CORE=off in the environment leaves the core out, and fetches no tools."""

    def dependencies(self) -> list[str]:
        if _is_off() or PLATFORMS.isdisjoint(platform_tags()):
            return []
        found = {ZIG: _installed_compiler(), CMAKE: _has_cmake(), NINJA: _generator()}
        return [requirement for requirement, tool in found.items() if not tool]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.TemporaryDirectory(prefix="l2box-")
        try:
            library = _build(Path(self.folder.name))
            self.app.display_info(f"l2box: built {library.name}")
        except (OSError, RuntimeError) as error:
            library = None
            self.app.display_warning(f"l2box: the compiled core was not built, so detection will use torch: {error}")

        if version == "editable":
            package = CORE.parent / "l2box"
            for stale in package.glob(LIBRARY):
                stale.unlink()  # and not overwritten, since a running process may have it mapped
            if library:
                shutil.copy(library, package)
        elif library:
            platform = next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")  # ctypes suits every Python
            build_data["force_include"][str(library)] = f"l2box/{library.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()


def _build(folder: Path) -> Path:
    if _is_off():
        raise RuntimeError("L2BOX_CORE is off")
    installed, generator = _installed_compiler(), _generator()
    compiler = installed or _zig()
    if not (compiler and _has_cmake() and generator):
        raise RuntimeError("it needs GCC 9, Clang 10 or the ziglang package, CMake 3.21, and Ninja or Make")
    settings = {"CMAKE_CXX_COMPILER": ";".join(compiler), "CMAKE_BUILD_TYPE": "Release", "L2BOX_PROGRAMS": "OFF"}
    if not installed:  # or else Zig spends a minute on a C++ library of which nothing is used
        settings |= {f"CMAKE_{kind}_LINKER_FLAGS": "-nostdlib++" for kind in ("EXE", "SHARED")}
        settings["CMAKE_CXX_COMPILER_ID_TEST_FLAGS_FIRST"] = "-c"
    options = [f"-D{name}={value}" for name, value in settings.items()]
    options += shlex.split(os.environ.get("CMAKE_ARGS", ""))
    caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(folder / "zig"))
    jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or str(os.cpu_count() or 1)
    _run("cmake", "-S", str(CORE), "-B", str(folder), "-G", generator, *options, env=os.environ | caches)
    _run("cmake", "--build", str(folder), "--parallel", jobs, env=os.environ | caches)
    for library in folder.glob(LIBRARY):
        if library.suffix in (".so", ".dylib", ".dll"):
            return library
    raise RuntimeError("CMake made no shared library")


def _is_off() -> bool:
    return os.environ.get("L2BOX_CORE") == "off"


def _installed_compiler() -> list[str] | None:
    """The first that can compile and link code like the core's, beginning with $CXX."""
    chosen = shlex.split(os.environ.get("CXX", ""), posix=os.name == "posix")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.cpp").write_text(PROBE)
        for name, *flags in filter(None, (chosen, ["c++"], ["g++"], ["clang++"])):
            arguments = [*flags, "-std=c++17", "-shared", "-fPIC", "probe.cpp", "-o", "probe"]
            if (path := shutil.which(name)) and _output(os.path.abspath(path), *arguments, cwd=folder) is not None:
                return [os.path.abspath(path), *flags]
    return None


def _zig() -> list[str] | None:
    """Unless told otherwise, Zig compiles for this very processor, and adds checks and debugging data."""
    if (package := find_spec("ziglang")) is None or package.origin is None:
        return None
    zig = shutil.which("zig", path=Path(package.origin).parent)
    return [zig, "c++", "-mcpu=baseline", "-O2", "-s"] if zig else None


def _has_cmake() -> bool:
    """It is run, since the script that pip installs for it fails inside another build's environment."""
    words = (_output("cmake", "--version") or "").split()
    return len(words) > 2 and Version(words[2].partition("-")[0]) >= Version("3.21")


def _generator() -> str | None:
    programs = {"Ninja": "ninja", "Unix Makefiles": "make"}
    return next((name for name, program in programs.items() if _output(program, "--version")), None)


def _output(*command: str, **options: Any) -> str | None:
    """None if the program is missing, or fails."""
    try:
        return _run(*command, **options)
    except (OSError, RuntimeError):
        return None


def _run(*command: str, **options: Any) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", **options)
    if done.returncode != 0:
        raise RuntimeError(f"`{shlex.join(command)}` failed:\n{done.stdout}{done.stderr}")
    return done.stdout
