"""Builds the compiled engine. Where that fails, cpnd still installs, and uses its Python engine."""

from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

NATIVE = "cpnd/host/forwarder/native"
WHOLE_PROGRAM = "-flto"  # a packet crosses a dozen files, and this inlines across them
EXACT_FLOATS = "-ffp-contract=off"  # the link layer must round as its Python twin does
FLAGS = ["-O3", "-Wall", "-Wextra", "-fvisibility=hidden", "-pthread", WHOLE_PROGRAM, EXACT_FLOATS]


class BuildEngine(build_ext):
    def build_extension(self, extension):
        try:
            super().build_extension(extension)
        except CCompilerError:  # not every linker can do that
            extension.extra_compile_args.remove(WHOLE_PROGRAM)
            extension.extra_link_args.remove(WHOLE_PROGRAM)
            super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "cpnd.host.forwarder._native",
            sources=sorted(glob(f"{NATIVE}/**/*.c", recursive=True)),
            depends=sorted(glob(f"{NATIVE}/**/*.h", recursive=True)),
            libraries=["crypto", "dl", "m"],
            define_macros=[("_GNU_SOURCE", "1"), ("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=[*FLAGS],
            extra_link_args=[*FLAGS],
            py_limited_api=True,
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildEngine},
    include_package_data=False,  # the C sources belong in the sdist alone
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
