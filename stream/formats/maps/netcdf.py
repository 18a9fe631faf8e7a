"""Fields and ensembles as CF NetCDF. Rows keep the grid's own order."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fieldcast.stream.model.grid import Grid
from fieldcast.stream.model.products import Ensemble, Field
from fieldcast.stream.model.projection import unshifted
from fieldcast.stream.model.quantities import threshold, window_s
from fieldcast.stream.specs import describe

_UDUNITS = {"mm/h": "mm h-1", "m/s2": "m s-2", "m/s": "m s-1", "JMA": "1"}
_STANDARD_NAMES = {
    "mm h-1": "lwe_precipitation_rate",
    "mm": "lwe_thickness_of_precipitation_amount",
}
_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "standard", "axis": "T"}
_CHUNK_SIDE = 512


def field_bytes(field: Field) -> bytes:
    """A file with one variable for each layer."""
    buffer = io.BytesIO()
    _write_first(buffer, field)
    return buffer.getvalue()


def write_fields(path: Path, fields: Sequence[Field]) -> None:
    """Several quantities on one grid at one time, in variables such as `pga_mean`."""
    if len({field.grid for field in fields}) != 1:
        raise ValueError("expected one or more fields, all on one grid")
    with _create(path, fields[0].grid, "Final maps") as file:
        file["time"][0] = max(field.time for field in fields)
        for field in fields:
            prefix = f"{field.quantity}_"
            _declare_field(file, field, prefix)
            for name, values in _contents(field).items():
                file[prefix + name][0] = values


class FieldWriter:
    """Writes one quantity's time series to a file, which is made at the first `append`.

    A product replaces one of the same time. If the grid, the layers or the number of members
    change, or time goes back, which a CF coordinate may not, it goes on in `<name>-2.nc`.
    """

    def __init__(self, path: Path) -> None:
        self._path = Path(path)
        self._file: Any = None
        self._variables: dict[str, Any] = {}
        self._layout: object = None
        self._steps: dict[float, int] = {}
        self._parts = 0

    def append(self, product: Field | Ensemble) -> None:
        values = _stamps(product) | _contents(product)
        layout = product.grid, {name: np.shape(each) for name, each in values.items()}
        is_known = product.time in self._steps
        if layout != self._layout or not (is_known or product.time > next(reversed(self._steps))):
            self._begin(product, list(values))
            self._layout = layout
            return
        step = self._steps.setdefault(product.time, len(self._steps))
        for name, variable in self._variables.items():
            variable.resize(len(self._steps), axis=0)
            variable[step] = values[name]
        if isinstance(product, Field) and product.event:
            _describe(self._file, event=product.event)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = self._layout = None

    def _begin(self, product: Field | Ensemble, names: list[str]) -> None:
        """Later steps go straight to HDF5: h5netcdf takes ten times as long over each."""
        import h5py

        self.close()
        self._parts += 1
        path = self._path.with_stem(self._path.stem + f"-{self._parts}" * (self._parts > 1))
        _write_first(path, product)
        self._file = h5py.File(path, "r+")
        self._variables = {name: self._file[name] for name in names}
        self._steps = {product.time: 0}


def _write_first(target: Path | io.BytesIO, product: Field | Ensemble) -> None:
    with _create(target, product.grid, describe(product.quantity).title) as file:
        stamps = _stamps(product)
        if "time_bounds" in stamps:
            file.dimensions["bound"] = 2
            file.create_variable("time_bounds", ("time", "bound"), "f8")
            _describe(file["time"], bounds="time_bounds")
        if isinstance(product, Ensemble):
            _declare_members(file, product)
        else:
            _declare_field(file, product)
        for name, values in (stamps | _contents(product)).items():
            file[name][0] = values


def _stamps(product: Field | Ensemble) -> dict[str, Any]:
    span = product.interval_s if isinstance(product, Ensemble) else window_s(product.quantity)
    bounds = {"time_bounds": (product.time - span, product.time)} if span else {}
    return {"time": product.time} | bounds


def _contents(product: Field | Ensemble) -> dict[str, Any]:
    """By variable, what it holds at one time."""
    if isinstance(product, Ensemble):
        return {product.quantity: product.members, "seed": product.seed}
    covered = {"covered": product.covered} if window_s(product.quantity) else {}
    return {_variable(layer): values for layer, values in product.layers.items()} | covered


def _variable(layer: str) -> str:
    return re.sub(r"\W", "_", layer.replace("-", "m"))


def _create(target: Path | io.BytesIO, grid: Grid, title: str) -> Any:
    """A new file with the grid's coordinates and room for one time."""
    import h5netcdf

    file = h5netcdf.File(target, "w")
    _describe(file, Conventions="CF-1.9", title=title, source="fieldcast")
    file.dimensions = {"time": None, "y": grid.ny, "x": grid.nx}
    _describe(file.create_variable("time", ("time",), "f8"), standard_name="time", **_TIME)
    file.resize_dimension("time", 1)
    _place(file, grid)
    return file


def _place(file: Any, grid: Grid) -> None:
    crs = unshifted(grid.crs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of parameters that only `crs_wkt` can hold.
        _describe(file.create_variable("crs", (), "i4"), **crs.to_cf())
    if crs.is_projected:
        metres = crs.axis_info[0].unit_conversion_factor
        length = {1.0: "m", 1000.0: "km"}.get(metres, f"{metres!r} m")
        axes = ("projection_x_coordinate", length), ("projection_y_coordinate", length)
    elif crs.is_derived:
        axes = ("grid_longitude", "degrees"), ("grid_latitude", "degrees")
    else:
        axes = ("longitude", "degrees_east"), ("latitude", "degrees_north")
    for name, values, (standard, units) in zip("xy", (grid.x, grid.y), axes, strict=True):
        axis = file.create_variable(name, (name,), data=values)
        _describe(axis, standard_name=standard, units=units, axis=name.upper())
    if crs.is_derived:
        degrees = ("latitude", "degrees_north"), ("longitude", "degrees_east")
        for values, (standard, units) in zip(grid.latlon(), degrees, strict=True):
            known = np.where(np.isfinite(values), values, np.nan).astype("f4")
            variable = file.create_variable(
                standard[:3], ("y", "x"), data=known, compression="gzip", shuffle=True
            )
            _describe(variable, standard_name=standard, units=units)


def _declare_field(file: Any, field: Field, prefix: str = "") -> None:
    for layer in field.layers:
        variable = _add_map(file, prefix + _variable(layer), ("time",))
        _describe(variable, **_meaning(field.quantity, layer))
    if window_s(field.quantity):
        covered = file.create_variable(f"{prefix}covered", ("time",), "f4")
        _describe(covered, long_name="Share of the window that had input", units="1")
    if field.event:
        _describe(file, event=field.event)


def _declare_members(file: Any, ensemble: Ensemble) -> None:
    count = file.dimensions["member"] = len(ensemble.members)
    member = file.create_variable("member", ("member",), data=np.arange(count, dtype="i4"))
    _describe(member, standard_name="realization", units="1")
    maps = _add_map(file, ensemble.quantity, ("time", "member"))
    _describe(maps, **_meaning(ensemble.quantity, "member"))
    _describe(file.create_variable("seed", ("time",), "u8"), long_name="Random seed")


def _add_map(file: Any, name: str, leading: tuple[str, ...]) -> Any:
    sides = [min(file.dimensions[axis].size, _CHUNK_SIDE) for axis in "yx"]
    variable = file.create_variable(
        name,
        (*leading, "y", "x"),
        "f4",
        fillvalue=np.float32("nan"),
        chunks=(*[1] * len(leading), *sides),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
    )
    _describe(variable, grid_mapping="crs")
    if "lat" in file.variables:
        _describe(variable, coordinates="lat lon")
    return variable


def _meaning(quantity: str, layer: str) -> dict[str, Any]:
    title, unit = describe(quantity).title, describe(quantity).unit
    units = _UDUNITS.get(unit, unit)
    if (level := threshold(layer)) is not None:
        long_name = f"{title}: probability of more than {level:g} {unit}"
        return {"long_name": long_name, "units": "1", "threshold": level}
    statistic = "standard deviation" if layer == "std" else layer
    meaning = {"long_name": f"{title}: {statistic}", "units": units}
    if standard := _STANDARD_NAMES.get(units):
        meaning["standard_name"] = standard + (" standard_error" if layer == "std" else "")
    if window_s(quantity):
        meaning["cell_methods"] = "time: sum"
    return meaning


def _describe(target: Any, **attributes: Any) -> None:
    for name, value in attributes.items():
        # As classic characters: many readers cannot take a variable-length string.
        target.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value
