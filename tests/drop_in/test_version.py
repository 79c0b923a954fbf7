"""Checks `onlinespec --version` and `--help`."""

import subprocess
import sys
from importlib import metadata

import pytest

from onlinespec_fast.cli import main


def printed_version(capsys):
    with pytest.raises(SystemExit) as raised:
        main(["--version"])
    assert raised.value.code == 0
    return capsys.readouterr().out


def test_it_prints_the_installed_version(capsys):
    assert printed_version(capsys) == f"onlinespec {metadata.version('onlinespec-fast')}\n"


def test_it_works_in_a_source_tree_that_is_not_installed(capsys, monkeypatch):
    installed = metadata.version

    def version(name):
        if name == "onlinespec-fast":
            raise metadata.PackageNotFoundError(name)
        return installed(name)

    monkeypatch.setattr(metadata, "version", version)
    assert printed_version(capsys) == "onlinespec (not installed)\n"


def test_help_imports_neither_torch_nor_transformers():
    command = [sys.executable, "-X", "importtime", "-m", "onlinespec_fast.cli", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Serve OpenAI's API" in result.stdout
    assert {line.split()[-1] for line in result.stderr.splitlines()} & {"argparse", "torch", "transformers"} == {
        "argparse"
    }
