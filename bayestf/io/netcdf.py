"""The container of a saved result: netCDF groups, a JSON description, a format version and a checksum."""

import hashlib
import io
import json
import math
import os
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from bayestf.core import limits
from bayestf.core.errors import BayestfError
from bayestf.core.files import write_atomically
from bayestf.core.version import __version__

FORMAT_VERSION = 1
_SEAL = b"bayestf-sha256:"
"""With the checksum, it follows the end of the HDF5 data, where other readers do not look."""


def write(path: str | os.PathLike[str], description: dict[str, Any], groups: dict[str, xr.Dataset]) -> Path:
    attrs = {
        "bayestf_format": FORMAT_VERSION,
        "bayestf_version": __version__,
        "bayestf_model": json.dumps(description),
    }
    # In memory first: HDF5 does not recover cleanly from a full disk.
    content = bytes(xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups}).to_netcdf(engine="h5netcdf"))
    return write_atomically(path, content + _SEAL + hashlib.sha256(content).digest())


def read(path: Path) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """May raise anything that HDF5 raises for a damaged file."""
    if not path.is_file():
        raise BayestfError("there is no such file.")
    limits.require_memory("opening it", 4.0 * path.stat().st_size, "Use a machine with more.")
    content = path.read_bytes()
    if not content.startswith(b"\x89HDF"):
        raise BayestfError("it is not a saved bayestf result, or it is damaged.")
    body, seal, digest = content[: -32 - len(_SEAL)], content[-32 - len(_SEAL) : -32], content[-32:]
    # A tool that rewrites the file drops the seal. HDF5 itself notices a file that was cut short.
    if seal == _SEAL and hashlib.sha256(body).digest() != digest:
        raise BayestfError("it is damaged, or was changed after it was saved: its checksum does not match.")
    with h5netcdf.File(io.BytesIO(content), "r") as file:
        attrs = dict(file.attrs)
        sizes = (variable.shape for group in file.groups.values() for variable in group.variables.values())
        cells = sum(math.prod(shape) for shape in sizes)
    if "bayestf_format" not in attrs:
        raise BayestfError("it is a netCDF file, but not a saved bayestf result.")
    if int(attrs["bayestf_format"]) > FORMAT_VERSION:
        raise BayestfError(
            f"it has format version {attrs['bayestf_format']}, from a newer bayestf ({attrs.get('bayestf_version')}). "
            f"This one ({__version__}) reads versions up to {FORMAT_VERSION}: upgrade bayestf."
        )
    limits.require_memory("opening it", 24.0 * cells, "Use a machine with more.")
    with xr.open_datatree(io.BytesIO(content), engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
        groups = {str(name): node.to_dataset().load() for name, node in tree.children.items()}
    return json.loads(attrs["bayestf_model"]), groups
