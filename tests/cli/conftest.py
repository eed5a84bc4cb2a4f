from types import SimpleNamespace

import pytest

from jaxpop.cli.app import run


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `jaxpop` in this process, in an empty folder and a terminal of 80 columns."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call
