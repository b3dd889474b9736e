"""Builds the C extension. Everything else is declared in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "streamlsf.kernels._native",
            sources=sorted(glob("streamlsf/kernels/**/*.c", recursive=True)),
            depends=sorted(glob("streamlsf/kernels/**/*.h", recursive=True)),
            include_dirs=["streamlsf/kernels"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=[
                "-std=c11",
                "-O3",
                "-fvisibility=hidden",
                "-ffp-contract=off",  # fused multiply-adds would make stored bytes depend on the CPU
                "-fno-math-errno",
                "-fno-trapping-math",
                "-fno-strict-aliasing",
            ],
            libraries=["m"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
