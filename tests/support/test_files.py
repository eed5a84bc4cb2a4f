import errno
import subprocess
import sys

import pytest

from jaxpop import InputError
from jaxpop.support import files

NAMES = ("a.txt", "b.txt", "c.txt")

# Dies without any clean-up, just before its nth step on the file system.
DIES_AT_STEP = """
import os, sys
from pathlib import Path
from jaxpop.support.files import writing

folder, steps = Path(sys.argv[1]), [int(sys.argv[2])]

def count(event, _):
    if event in ("open", "os.rename", "os.mkdir", "os.rmdir", "os.remove"):
        steps[0] -= 1
        if steps[0] < 0:
            os._exit(9)

sys.addaudithook(count)
with writing(folder) as staging:
    for name in ("a.txt", "b.txt", "c.txt"):
        (staging / name).write_text("new")
"""


def write(folder, text, failure=None):
    with files.writing(folder) as staging:
        for name in NAMES:
            (staging / name).write_text(text)
            if failure:
                raise failure


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_kill_at_any_step_leaves_one_whole_result(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    found = []
    for step in range(100):
        write(tmp_path, "old")
        assert contents(tmp_path) == dict.fromkeys(NAMES, "old") | {"mine.txt": "mine"}
        run = subprocess.run([sys.executable, "-c", DIES_AT_STEP, tmp_path, str(step)])
        (text,) = {files.locate(tmp_path, name).read_text() for name in NAMES}
        found.append(text)
        if run.returncode != 9:
            break
    assert run.returncode == 0
    assert found == sorted(found, reverse=True)
    assert found.count("old") > 3
    assert found.count("new") > 3


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), InputError), (KeyboardInterrupt, KeyboardInterrupt)],
)
def test_a_full_disk_or_ctrl_c_changes_nothing(tmp_path, failure, raised):
    write(tmp_path, "old")
    for folder in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(raised):
            write(folder, "new", failure)
        assert contents(tmp_path) == dict.fromkeys(NAMES, "old")


def test_a_file_that_cannot_be_replaced_stops_all_of_them(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    (tmp_path / "c.txt").mkdir()
    with pytest.raises(InputError, match="Cannot write"):
        write(tmp_path, "new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.txt", "c.txt"]
    assert (tmp_path / "a.txt").read_text() == "old"


def test_room_is_checked_without_making_anything(tmp_path):
    files.require_room(tmp_path / "new" / "deeper", NAMES, overwrite=False)
    assert not list(tmp_path.iterdir())
    (tmp_path / "b.txt").write_text("old")
    with pytest.raises(InputError, match=r"b\.txt.*--overwrite"):
        files.require_room(tmp_path, NAMES, overwrite=False)
    files.require_room(tmp_path, NAMES, overwrite=True)
    with pytest.raises(InputError, match="is a file, not a folder"):
        files.require_room(tmp_path / "b.txt" / "inside", NAMES, overwrite=True)
