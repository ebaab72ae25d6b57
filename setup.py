"""Compiles the modules that cpnd/compiled.py names, with Cython and a C compiler."""

import json
import os
import runpy
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError, PlatformError

compiled = runpy.run_path("cpnd/compiled.py")

DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # the annotations are for mypy, and the C types are in the .pxd
    "infer_types": True,
    "binding": False,
    "auto_pickle": False,
}
# Without contraction, compiled code rounds as Python does, so a seed repeats its run either way.
FLAGS = ["-O2", "-g0", "-fvisibility=hidden", "-fno-plt", "-ffp-contract=off"]
FLAGS_OF = {"cpnd.native.checksum": ["-O3", "-funroll-loops", "-fvariable-expansion-in-unroller"]}
LIBRARIES = {"cpnd.native.cipher": ["crypto"], "cpnd.native.ipsec_mb": ["IPSec_MB", "crypto"]}
OPTIONAL = {"cpnd.native.ipsec_mb": "intel-ipsec-mb.h"}  # built where this header is
HEADERS = "Python.h", "linux/virtio_net.h", "openssl/evp.h", "openssl/core_dispatch.h"
NEEDS = (
    "cpnd needs a C compiler, and the headers of Python, Linux and OpenSSL 3, to build.\n"
    "On Debian or Ubuntu: apt install gcc libc6-dev python3-dev libssl-dev\n"
    "On Fedora: dnf install gcc python3-devel openssl-devel"
)
JOBS = len(os.sched_getaffinity(0))


def module_of(path):
    return os.path.splitext(path)[0].removeprefix("testbed/").replace("/", ".")


class Build(build_ext):
    def finalize_options(self):
        super().finalize_options()
        if self.inplace:  # pip would name fresh folders, and `make build` then compile all again
            self.build_temp = self.build_lib = "build/inplace"

    def build_extensions(self):
        if not self._has(*HEADERS):
            raise SystemExit(f"error: {NEEDS}")
        self.extensions = [
            each
            for each in self.extensions
            if each.name not in OPTIONAL or self._has(OPTIONAL[each.name])
        ]
        made = cythonize(
            self.extensions,
            build_dir="build/cython",
            include_path=[".", "testbed"],
            compiler_directives=DIRECTIVES,
            nthreads=JOBS,
            quiet=True,
        )
        for extension, translated in zip(self.extensions, made, strict=True):
            extension.sources = translated.sources
        self.parallel = JOBS
        super().build_extensions()

    def _has(self, *headers):
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text("".join(f"#include <{header}>\n" for header in headers))
            try:
                self.compiler.compile([str(probe)], folder, extra_postargs=["-fmax-errors=1"])
            except (CCompilerError, ExecError, PlatformError):
                return False
        return True

    def run(self):
        checksums = compiled["checksums"](".")
        super().run()
        if self.inplace:
            wanted = {Path(self.get_ext_fullpath(each.name)).resolve() for each in self.extensions}
            for folder in compiled["PACKAGES"].values():
                for orphan in {each.resolve() for each in Path(folder).rglob("*.so")} - wanted:
                    orphan.unlink()
            Path(compiled["MANIFEST"]).write_text(json.dumps(checksums))


setup(
    ext_modules=[
        Extension(
            module_of(path),
            [path],
            libraries=LIBRARIES.get(module_of(path), []),
            extra_compile_args=FLAGS + FLAGS_OF.get(module_of(path), []),
        )
        for path in compiled["sources"](".")
        if not path.endswith(".pxd")
    ],
    cmdclass={"build_ext": Build},
    include_package_data=False,
)
