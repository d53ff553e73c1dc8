"""The CF conventions' ways to mark and pack values in an xarray DataArray."""

from __future__ import annotations

from typing import Any

import numpy as np

RASTER_MARKS = ("nodata", "nodatavals", "NoData", "nodata_value")
"""What raster libraries call a fill value."""
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max")


def is_labelled(array: Any) -> bool:
    """Say whether this is an xarray DataArray, without importing xarray."""
    return all(hasattr(array, name) for name in ("dims", "coords", "variable"))


def decoded(array: Any) -> Any:
    """Return a DataArray's real values, with NaN for each that its attributes mark as missing."""
    attrs = array.attrs
    if array.dtype.kind not in "iuf" or not attrs.keys() & {*RASTER_MARKS, *PACKING, *RANGES}:
        return array
    import xarray

    marks = [m for name in RASTER_MARKS for m in np.ravel(attrs.get(name, [])) if m is not None]
    result = array.copy(deep=False)
    result.attrs = {name: value for name, value in attrs.items() if name not in RASTER_MARKS}
    if marks:
        listed = np.ravel(attrs.get("missing_value", []))
        result.attrs["missing_value"] = np.append(listed, np.array(marks, float)).astype(
            array.dtype
        )
    if result.attrs.keys() & set(PACKING):
        result.encoding = {k: v for k, v in result.encoding.items() if k not in PACKING}
        options = {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
        bare = xarray.Dataset({"values": result.variable})
        variable = xarray.decode_cf(bare, **options)["values"].variable  # type: ignore[arg-type]
        result = xarray.DataArray(variable, array.coords, name=array.name)
        result.encoding = variable.encoding
    return _within_valid_range(result) if attrs.keys() & set(RANGES) else result


def _within_valid_range(array: Any) -> Any:
    attrs = array.attrs
    limits = np.array(
        attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
    )
    packing = array.encoding
    given = next(np.asarray(attrs[name]) for name in RANGES if name in attrs)
    kept = dict(attrs)
    # CF gives the range in packed units, though some files give it unpacked, as floats.
    if given.dtype.kind in "iu" and packing.keys() & {"scale_factor", "add_offset"}:
        widened = limits + np.array([-0.5, 0.5])
        limits = np.sort(widened * packing.get("scale_factor", 1) + packing.get("add_offset", 0))
        kept = {name: value for name, value in attrs.items() if name not in RANGES}
    result = array.where((array >= limits[0]) & (array <= limits[1]))
    result.attrs = kept
    result.encoding = packing
    return result


def as_standard_error(attrs: dict[str, Any]) -> dict[str, Any]:
    """Describe the standard deviation of a quantity that has these attributes."""
    kept = {name: value for name, value in attrs.items() if name not in (*RANGES, "actual_range")}
    if "standard_name" in kept:
        kept["standard_name"] = f"{kept['standard_name']} standard_error"
    if "long_name" in kept:
        kept["long_name"] = f"standard deviation of {kept['long_name']}"
    return kept
