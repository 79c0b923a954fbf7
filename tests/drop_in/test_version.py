"""Checks `onlinespec --version`."""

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
