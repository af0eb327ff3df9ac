"""A program written against a release keeps working."""

import functools
import json

import pytest

import ndtorch as nd
from ndtorch._cli import main

from ..processes import ROOT
from .released import flags, parameters

RELEASES = [folder for folder in (ROOT / "tests/fixtures").iterdir() if folder.is_dir()]
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def test_every_name_and_argument_is_still_there(release):
    for path, promised in json.loads((release / "names.json").read_text()).items():
        value = functools.reduce(getattr, path.split(".")[1:], nd)
        if promised is None:
            continue
        found = parameters(value)
        positional = [each for each in promised if each[1].startswith("POSITIONAL")]
        assert found[: len(positional)] == positional, path
        assert all(each in found for each in promised), path
        assert all(default is not None for *_, default in (each for each in found if each not in promised)), path


def test_every_flag_is_still_there(release, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert set(json.loads((release / "flags.json").read_text())) <= set(flags(capsys.readouterr().out))
