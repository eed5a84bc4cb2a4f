"""A netCDF file of weather is read rightly, or refused with its cause."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray

import jaxpop as jp
from jaxpop.observations.weather.arrays import read_arrays

CELSIUS = 20.0 + np.arange(96).reshape(2, 48) % 7


@pytest.fixture
def path(tmp_path):
    times = pd.date_range("2024-05-01", periods=48, freq="h")
    record = xarray.Dataset(
        {"air": (("site", "time"), CELSIUS, {"units": "degC"})}, {"time": times}
    )
    record.to_netcdf(tmp_path / "air.nc", engine="h5netcdf", encoding={"air": {"zlib": True}})
    return tmp_path / "air.nc"


def test_a_whole_file_gives_its_temperatures(path):
    np.testing.assert_array_equal(read_arrays(path).temperatures, CELSIUS)


def test_damaged_values_behind_a_sound_header_are_refused(path):
    with h5py.File(path) as file:
        chunk = file["air"].id.get_chunk_info(0)
    with path.open("rb+") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    with pytest.raises(jp.InputError, match=r"values cannot be read.*Copy or download"):
        read_arrays(path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: data[: len(data) // 2], "Check that the file is whole"),
        (lambda data: b"time,temp\n2024-05-01,20\n", "does not begin as netCDF"),
        (lambda data: b"CDF\x05" + bytes(40), "CDF-5"),
    ],
    ids=["empty", "cut short", "text", "CDF-5"],
)
def test_what_cannot_be_opened_is_refused_with_its_cause(path, spoil, cause):
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(jp.InputError, match=cause):
        read_arrays(path)
