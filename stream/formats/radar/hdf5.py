"""Open an HDF5 file only if it is self-contained."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from fieldcast.stream.formats.radar.attributes import Attributes, Dataset, Variable
from fieldcast.stream.formats.radar.image import check_shape, check_size
from fieldcast.stream.model.errors import BadInput

_MOST_OBJECTS = 10_000
_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
"""Deflate, shuffle, checksum, szip, n-bit, scale-offset and LZF. Others would load a plugin."""


@contextmanager
def opened(data: bytes | Path) -> Iterator[Any]:
    stream = io.BytesIO(data) if isinstance(data, bytes) else data
    with h5py.File(stream, "r", locking=False) as file:
        _vet(file)
        yield file


def _vet(file: Any) -> None:
    """Walks the links themselves, since following one is what would open another file."""
    links: list[tuple[bytes, int]] = []

    def note(name: bytes, info: Any) -> bool | None:
        links.append((name, info.type))
        return len(links) > _MOST_OBJECTS or None

    if file.id.links.visit(note, info=True):
        raise BadInput(f"the HDF5 file has more than the limit of {_MOST_OBJECTS:,} objects")
    for name, kind in links:
        if kind == h5py.h5l.TYPE_HARD:
            found = h5py.h5o.open(file.id, name)
            if isinstance(found, h5py.h5d.DatasetID):
                _vet_dataset(found, _shown(name))
        elif kind != h5py.h5l.TYPE_SOFT:
            raise BadInput(f"{_shown(name)} is an external link, and other files are never opened")


def _vet_dataset(dataset: Any, name: str) -> None:
    plan = dataset.get_create_plist()
    if plan.get_layout() == h5py.h5d.VIRTUAL:
        raise BadInput(f"{name} is a virtual dataset, and other files are never opened")
    if plan.get_external_count():
        raise BadInput(f"{name} has external storage, and other files are never opened")
    for index in range(plan.get_nfilters()):
        if (code := plan.get_filter(index)[0]) not in _BUILT_IN_FILTERS:
            raise BadInput(
                f"{name} needs HDF5 filter plugin {code}, and plugins are never loaded: "
                "compress it with deflate"
            )
    if plan.get_layout() == h5py.h5d.CHUNKED:
        check_size(math.prod(plan.get_chunk()) * dataset.get_type().get_size())


def _shown(name: bytes) -> str:
    return repr(name.decode(errors="replace")[:60])


def attributes(*groups: Any) -> Attributes:
    """Of those groups that exist, the first winning."""
    return Attributes(*(group.attrs for group in groups if group is not None))


def has_group(file: Any, *names: str) -> bool:
    """NetCDF converted from another format keeps that format's names, but for variables."""
    return any(isinstance(file.get(name), h5py.Group) for name in names)


def numbered(group: Any, prefix: str) -> list[Any]:
    """The members `prefix1`, `prefix2` and so on, in order of number."""
    names = [name for name in group if name.startswith(prefix) and name[len(prefix) :].isdecimal()]
    return [group[name] for name in sorted(names, key=lambda name: int(name[len(prefix) :]))]


def map_shape(dataset: Any) -> tuple[int, int]:
    """(ny, nx) of a dataset that must be a map of numbers."""
    is_map = isinstance(dataset, h5py.Dataset) and dataset.ndim == 2
    if not is_map or dataset.dtype.kind not in "iuf":
        raise BadInput("the radar file's image is missing, or is not a 2-D array of numbers")
    ny, nx = dataset.shape
    check_shape(ny, nx, dataset.dtype.itemsize)
    return ny, nx


def as_netcdf(file: Any) -> Dataset:
    """The numeric variables of the root group or, if it has no map, of the first group with one."""
    groups = [file, *(item for item in file.values() if isinstance(item, h5py.Group))]
    for group in groups:
        arrays = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset)}
        if any(array.ndim >= 2 for array in arrays.values()):
            variables = {
                name: Variable(name, _dimensions(name, array), attributes(array), array)
                for name, array in arrays.items()
                if not attributes(array).text("NAME").startswith("This is a netCDF dimension")
            }
            return Dataset(variables, attributes(group, file))
    raise BadInput("the HDF5 file is not ODIM, KNMI or NetCDF with a map in it")


def _dimensions(name: str, array: Any) -> tuple[str, ...]:
    if array.ndim == 1 and array.is_scale:
        return (name,)
    return tuple(axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in array.dims)
