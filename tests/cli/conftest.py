import pytest

from ctw_jax.cli import main

from helpers import shop


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in a folder that holds shop.csv, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    shop().to_csv("shop.csv", index=False)

    def call(line, *more, status=0):
        assert main([*line.split(), *map(str, more)]) == status
        out, err = capsys.readouterr()
        return err if status else out

    return call
