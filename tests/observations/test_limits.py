"""Each limit, at its real size, in a process whose memory and processor time are capped."""

import gzip
import json
import os
import subprocess
import sys
import zipfile

import pytest

from jaxpop.observations import limits
from tests.observations.sheets import ods, rezipped, xlsx

pytest.importorskip("resource")

_READ_ALL = """
import json, pathlib, resource, sys
if sys.platform == "linux":
    resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
import jaxpop as jp
from jaxpop.observations.series import read_series
from jaxpop.observations.weather import read_weather

readers = {"series": read_series, "sites": read_weather}
for path in pathlib.Path(sys.argv[1]).iterdir():
    options = {"groups": {"by": "name"}, "checks": {"wide": True}}.get(path.name, {})
    try:
        readers.get(path.name, jp.read_observations)(path, **options)
    except jp.InputError as error:
        print(json.dumps([path.name, str(error)]))
print(json.dumps(["jax", "jax" in sys.modules]))
"""
LIMITS = {
    "file": limits.FILE_BYTES,
    "gzip": limits.FILE_BYTES,
    "unpacked": limits.UNPACKED_BYTES,
    "rows": limits.ROWS,
    "checks": limits.ROWS,
    "columns": limits.COLUMNS,
    "line": limits.COLUMNS,
    "cells": limits.CELLS,
    "xlsx": limits.SHEET_CELLS,
    "ods": limits.SHEET_CELLS,
    "groups": limits.GROUPS,
    "series": limits.GROUPS,
    "sites": limits.GROUPS,
    "count": limits.COUNT,
}


def numbered(header, row):
    return header + b"".join(row % i for i in range(limits.GROUPS + 1))


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder, sheet = tmp_path_factory.mktemp("large"), {"Data": [["day"], [3]]}
    repeats = b'<table:table-cell table:number-columns-repeated="9000" office:value-type="float"'
    tall = rezipped(
        ods(sheet), "content.xml", b"<table:table-row", rb'\g<0> table:number-rows-repeated="9000"'
    )
    contents = {
        "file": b"",
        "gzip": gzip.compress(b"3\n" * 500_000) * (limits.FILE_BYTES // 1_000_000 + 1),
        "rows": b"day\n" + b"3\n" * limits.ROWS,
        "checks": b",".join(b"%d" % i for i in range(1, 1002)) + b"\n1,2" * 10_000,
        "columns": b"day" + b",x" * limits.COLUMNS + b"\n3\n",
        "line": b"day,fate\n3,died\n" + b"3," * 5_000_000,
        "cells": b"day" + b",x" * 1000 + b"\n3,4" * (limits.CELLS // 1000),
        "xlsx": rezipped(xlsx(sheet), "xl/worksheets/sheet1.xml", b'r="A2"', b'r="XFD1048576"'),
        "ods": rezipped(
            tall, "content.xml", b'<table:table-cell office:value-type="float"', repeats
        ),
        "groups": numbered(b"name,day\n", b"%d,3\n"),
        "series": numbered(b"series,day,N\n", b"%d,3,4\n"),
        "sites": numbered(b"site,date,temp\n", b"%d,2024-05-13,4\n"),
        "count": b"day,count\n3,%d\n" % (limits.COUNT + 1),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    os.truncate(folder / "file", limits.FILE_BYTES + 1)
    with zipfile.ZipFile(folder / "unpacked", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.infolist()[0].file_size = limits.UNPACKED_BYTES + 1
    one_thread = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # each thread reserves memory
    run = subprocess.run(
        [sys.executable, "-c", _READ_ALL, folder], capture_output=True, text=True, env=one_thread
    )
    assert run.returncode == 0, run.stderr
    return dict(map(json.loads, run.stdout.splitlines()))


@pytest.mark.parametrize("name", LIMITS)
def test_past_a_limit_the_refusal_names_it(refusals, name):
    assert "limit" in refusals[name]
    assert f" {LIMITS[name]:,}." in refusals[name]


def test_reading_does_not_load_jax(refusals):
    assert refusals["jax"] is False
