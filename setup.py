from pathlib import Path

from setuptools import find_packages, setup

setup(
    name="torchcv",
    version="0.1.0",
    description="Transport coefficients of SDEs with neural control variates, on fused kernels",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    python_requires=">=3.10",
    packages=[
        *find_packages(include=["torchcv*"], exclude=["torchcv.kernels*"]),
        *(f"torchcv.{name}" for name in find_packages(include=["kernels*"])),
    ],
    # A top-level package named `kernels` would shadow Hugging Face's.
    package_dir={"torchcv": "torchcv", "torchcv.kernels": "kernels"},
    package_data={"torchcv": ["py.typed"]},
    install_requires=[
        "torch>=2.9",
        # Each CUDA build of torch pins its own Triton, so only a floor is possible.
        "triton>=3.5; sys_platform == 'linux'",
        "llvmlite>=0.45",
        "matplotlib>=3.8",
        "numpy>=1.26",
        "platformdirs>=4",
        "safetensors>=0.4",
        "scipy>=1.11",
        "tensorboard>=2.21",
        "tqdm>=4.66",
        "typing-extensions>=4.10",
    ],
    extras_require={
        "peers": ["diffrax", "jax>=0.10", "kinisi", "MDAnalysis", "numba", "stacie", "torchsde"]
    },
)
