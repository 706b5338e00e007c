"""Whichever reader an array gets, it reads what zarr-python reads."""

import numcodecs
import numpy as np
import pytest
import zarr
from zarr import codecs

from pcdist import PcdistError
from pcdist.sources.zarr.array import ZarrSource
from pcdist.sources.zarr.direct import DirectChunks, LocalChunks

STYLES = {
    "zstd": (True, {}),
    "blosc": (True, {"compressors": codecs.BloscCodec()}),
    "gzip": (True, {"compressors": codecs.GzipCodec()}),
    "raw": (True, {"compressors": None}),
    "format 2": (True, {"zarr_format": 2, "compressors": numcodecs.Zstd()}),
    "format 2, blosc": (True, {"zarr_format": 2, "compressors": numcodecs.Blosc()}),
    "dotted keys": (True, {"chunk_key_encoding": {"name": "v2", "separator": "."}}),
    "column order": (True, {"zarr_format": 2, "order": "F"}),
    "filter": (False, {"zarr_format": 2, "filters": [numcodecs.Delta("<i4")]}),
    "transposed": (False, {"filters": [codecs.TransposeCodec(order=(1, 0))]}),
    "big-endian": (False, {"serializer": codecs.BytesCodec(endian="big")}),
    "checksum": (True, {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]}),
    "sharded": (True, {"shards": (14, 8)}),
}


@pytest.fixture(params=STYLES)
def stored(request, tmp_path):
    direct, style = STYLES[request.param]
    values = np.arange(30 * 11, dtype="<i4").reshape(30, 11)
    values[7:14, :4] = -3  # The fill value, so this chunk is not stored.
    array = zarr.create_array(tmp_path, data=values, chunks=(7, 4), fill_value=-3, **style)
    assert (DirectChunks.of(array, LocalChunks(array, tmp_path)) is not None) == direct
    return ZarrSource(zarr.open_array(tmp_path, mode="r")), values


def test_any_rectangle(stored):
    source, values = stored
    for rows in (slice(0, 30), slice(7, 14), slice(8, 9), slice(5, 29), slice(3, 3)):
        for columns in ([0, 1, 2, 3], [10], [2, 3, 4, 5], [0, 5, 10], range(11)):
            found = source.read(rows, np.array(columns))
            np.testing.assert_array_equal(found, values[rows][:, columns], strict=True)


def test_a_chunk_that_is_cut_short_is_an_error(stored, tmp_path):
    for file in tmp_path.rglob("[0-9]*"):
        if file.is_file():
            file.write_bytes(file.read_bytes()[:-12])
    with pytest.raises(PcdistError, match="Cannot read chunk"):
        stored[0].read(slice(0, 30), np.arange(11))
