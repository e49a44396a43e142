"""Tells a file's format by its first bytes, or else by its name."""

import os
import re
import zipfile
from pathlib import Path

from gpurandla.files.market import is_market
from gpurandla.io.archive import PathLike, is_safetensors

_PACKED = (".gz", ".bz2", ".xz", ".zip")
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"\x89HDF": "container",
    b"MATLAB 7.3": "container",
    b"MATLAB ": "matlab",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"FEA1": "feather",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
}
_BY_SUFFIX = {
    suffix: kind
    for kind, suffixes in {
        "npy": ".npy",
        "npz": ".npz",
        "container": ".h5 .hdf5 .h5ad .zarr .nc .nc4",
        "market": ".mtx .mm",
        "matlab": ".mat",
        "parquet": ".parquet",
        "feather": ".feather .arrow",
        "spreadsheet": ".xlsx .xls .ods",
        "safetensors": ".safetensors",
        "boeing": ".rb .hb .rua .rsa .rra .rza .psa .pua .pra .cua .csa .cha",
        "smat": ".smat",
    }.items()
    for suffix in suffixes.split()
}
SUFFIXES = (*_BY_SUFFIX, ".csv", ".tsv", ".txt", ".dat", *_PACKED)

_TORCH = (
    "a PyTorch file, which could run code when it is unpickled; if you trust it, convert it with "
    "safetensors.torch.save_file(torch.load(path, weights_only=True), 'model.safetensors')"
)
_PICKLE = "a pickle, which could run code when it is loaded; save the matrix with numpy.save"
_NOT_READ = {
    rb"\x80\x02\x8a\x0al\xfc\x9cF": _TORCH,
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"CDF\x05": "a CDF-5 file; convert it with nccopy -k nc4",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive; unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive; unpack it first",
    rb"RD[XA][23]\n|X\n\0\0": "an R data file; write it from R with Matrix::writeMM or write.csv",
    rb"SQLite format": "an SQLite database; export the table as CSV or Parquet",
    rb"GGUF": "a GGUF model; use its safetensors checkpoint",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*|GIF8[79]a": "an image; save its pixels with numpy.save",
    rb"%PDF-": "a PDF document; export the table as CSV",
    rb"ORC\n|Obj\x01|\$FL[23]|<stata_dta>": "ORC, Avro, SPSS or Stata; convert it to Parquet",
    rb"GRIB.{3}[\x01\x02]|\x0e\x03\x13\x01|SIMPLE  =": "GRIB, HDF4 or FITS; convert it to NetCDF",
    rb"\s*(\{\s*\"|\[\s*[\[{])": "JSON; convert it to CSV or Parquet",
}


def plain_name(path: PathLike) -> Path:
    """Without the ending of its compression."""
    path = Path(path)
    return path.with_suffix("") if path.suffix.lower() in _PACKED else path


def _zipped_format(path: PathLike) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is a zip file that is damaged or cut short") from None
    if any(name.endswith("data.pkl") for name in names):
        raise ValueError(f"{path} is {_TORCH}")
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return "spreadsheet"
    return "npz" if any(name.endswith(".npy") for name in names) else None


def format_of(path: PathLike) -> str:
    """Refuses, by its name, a format that we know and do not read."""
    if os.path.isdir(path):
        return "container"
    with open(path, "rb") as file:
        start = file.read(300)
    if is_safetensors(path):
        return "safetensors"
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start.startswith(b"PK\x03\x04") and (zipped := _zipped_format(path)):
        return zipped
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, start, re.DOTALL):
            raise ValueError(f"{path} is not a format that is read here: it is {what}")
    if (suffix := plain_name(path).suffix.lower()) in (".rds", ".rdata", ".rda"):
        raise ValueError(f"{path} is an R data file; write it from R with Matrix::writeMM")
    return _BY_SUFFIX.get(suffix) or ("market" if is_market(path) else "table")
