"""Builds the compiled engine. Where that fails, cpnd still installs, and uses its Python engine."""

from glob import glob

from setuptools import Extension, setup

NATIVE = "cpnd/host/forwarder/native"

setup(
    ext_modules=[
        Extension(
            "cpnd.host.forwarder._native",
            sources=sorted(glob(f"{NATIVE}/**/*.c", recursive=True)),
            depends=sorted(glob(f"{NATIVE}/**/*.h", recursive=True)),
            libraries=["crypto", "dl"],
            define_macros=[("_GNU_SOURCE", "1"), ("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-O3", "-Wall", "-Wextra", "-fvisibility=hidden", "-pthread"],
            extra_link_args=["-pthread"],
            py_limited_api=True,
            optional=True,
        )
    ],
    include_package_data=False,  # the C sources belong in the sdist alone
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
