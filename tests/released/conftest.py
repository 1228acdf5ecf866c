import os
import runpy
import sys
from types import SimpleNamespace
from unittest import mock

import pytest


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `python -m fem_robust` in `tmp_path`, inside this process to spare the imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fem-robust", *map(str, arguments)])
        capsys.readouterr()
        with mock.patch.dict(os.environ), pytest.raises(SystemExit) as ending:
            runpy.run_module("fem_robust", run_name="__main__")
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ending.value.code, out=out, err=err)

    return run
