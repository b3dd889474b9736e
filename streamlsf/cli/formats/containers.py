"""Opens the files that hold several named arrays: HDF5, .npz and safetensors."""

from __future__ import annotations

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from numpy.typing import NDArray

from streamlsf.cli.formats.batch import Batch, Source, import_extra
from streamlsf.cli.formats.matrices import StoredArray, npy_array
from streamlsf.cli.formats.named_arrays import NamedArray, read_named_arrays

# Holds the compressed chunks that one batch cuts through, so that the next need not inflate them again.
_CHUNK_CACHE_BYTES = 2**26
# How ann-benchmarks and its relatives name the metrics.
_METRICS = {"angular": "cosine", "cosine": "cosine", "normalized": "cosine", "dot": "dot", "ip": "dot"}
_METRICS |= {"euclidean": "euclidean", "l2": "euclidean"}


def read_hdf5(source: Source) -> Iterator[Batch]:
    h5py = import_extra("h5py", "hdf5", f"reading {source.name}")
    arrays: dict[str, NamedArray] = {}

    def visit(name: str, node: Any) -> None:
        if getattr(node, "shape", None) is not None:
            arrays[name] = NamedArray(node.shape, node.dtype.kind in "fiu", node.__getitem__)

    try:
        with h5py.File(source.path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES, rdcc_nslots=10_007) as file:
            if "PYTABLES_FORMAT_VERSION" in file.attrs and any(
                "pandas_type" in n.attrs for n in file.values()
            ):
                raise source.error(
                    "pandas wrote this file, partly as pickles, which are never loaded; save it as Parquet"
                )
            file.visititems(visit)
            _compare_metric(source, file.attrs.get("distance"))
            yield from read_named_arrays(source, arrays)
    except (OSError, RuntimeError) as error:
        raise source.error(f"not a readable HDF5 file ({error})") from error


def _compare_metric(source: Source, named: Any) -> None:
    distance = named.decode(errors="replace") if isinstance(named, bytes) else named
    if isinstance(distance, str):
        source.compare_metric(distance, _METRICS.get(distance.lower()))


def read_npz(source: Source, file: io.BufferedReader) -> Iterator[Batch]:
    """Not through `numpy.load`, which would hold each array whole."""
    try:
        with ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(file))
            stored = {
                member.filename.removesuffix(".npy"): npy_array(
                    source, stack.enter_context(archive.open(member)), member.file_size, member.filename
                )
                for member in archive.infolist()
                if member.filename.endswith(".npy")
            }
            if not stored:
                raise source.error(
                    "this is a zip archive (.zip, .xlsx or PyTorch) with no .npy files in it; "
                    "unpack it, or save it as safetensors or CSV"
                )
            if {"indptr", "format", "shape"} <= stored.keys():
                raise source.error("it holds a sparse matrix, and the index takes dense vectors")
            matrices = [array for array in stored.values() if len(array.shape) == 2]
            if matrices and not source.labels and all(array.dtype.kind == "V" for array in matrices):
                matrices[0].refuse_narrow_floats()
            yield from read_named_arrays(source, {name: _zipped(array) for name, array in stored.items()})
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise source.error(f"not a readable .npz file ({error})") from error


def _zipped(array: StoredArray) -> NamedArray:
    whole: list[NDArray[Any]] = []

    def read(rows: slice) -> NDArray[Any]:
        if not array.by_column:
            return array.read(rows)
        # Going back in a zip archive means inflating it again from the start.
        whole[:] = whole or [array.read(slice(0, array.shape[0]))]
        return whole[0][rows]

    return NamedArray(array.shape, array.dtype.kind in "fiu", read)


def read_safetensors(source: Source) -> Iterator[Batch]:
    safetensors = import_extra("safetensors", "safetensors", f"reading {source.name}")

    def named(name: str, tensor: Any) -> NamedArray:
        def read(rows: slice) -> Any:
            if narrow := re.match(r"F([468])(_|$)", tensor.get_dtype()):
                raise source.error(
                    f"{name!r} is an FP{narrow[1]} tensor ({tensor.get_dtype()}), which is not read; "
                    "apply its scales, if it has any, and save it as float16 or float32"
                )
            if tensor.get_dtype() != "BF16":
                return tensor[rows]
            import_extra("ml_dtypes", "safetensors", "reading bfloat16")  # teaches NumPy the type
            return tensor[rows].astype("float32")

        return NamedArray(tuple(tensor.get_shape()), tensor.get_dtype() != "BOOL", read)

    try:
        with safetensors.safe_open(source.path, "np") as file:
            names = file.keys()
            yield from read_named_arrays(source, {name: named(name, file.get_slice(name)) for name in names})
    except (safetensors.SafetensorError, OSError, TypeError, AttributeError) as error:
        raise source.error(f"not a readable safetensors file ({error})") from error
