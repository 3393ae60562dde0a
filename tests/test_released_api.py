"""Every call in data/released_api.txt must keep working. Lines are added there, never removed."""

import functools
import inspect
import re
from pathlib import Path

import pytest

import jaxopt_amer as ja
from jaxopt_amer.cli.main import run

LINES = (Path(__file__).parent / "data" / "released_api.txt").read_text().splitlines()
COMMANDS = [line.split()[1:] for line in LINES if line.startswith("jaxopt-amer ")]
CALLS = [line.rstrip(")").partition("(") for line in LINES if not line.startswith("jaxopt-amer ")]


def test_every_public_name_is_on_record():
    assert set(ja.__all__) <= {name for name, _, _ in CALLS}


def test_released_calls_still_bind():
    for name, is_called, listed in CALLS:
        found = functools.reduce(getattr, name.split("."), ja)
        if not is_called:
            continue
        signature = inspect.signature(found.__init__ if isinstance(found, type) else found)
        current = [parameter for parameter in signature.parameters if parameter != "self"]
        receiver = [None] * ("self" in signature.parameters)
        positional, _, named = (re.findall(r"(\w+)(=?)", part) for part in listed.partition("*"))
        in_order = [parameter for parameter, _ in positional]
        assert current[: len(in_order)] == in_order, name
        signature.bind(*receiver, *in_order, **dict(named))
        required = [parameter for parameter, default in positional + named if not default]
        signature.bind(*receiver, **dict.fromkeys(required))


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words[0])
def test_released_flags_still_exist(words, capsys):
    with pytest.raises(SystemExit):
        run([words[0], "--help"])
    assert set(words[1:]) <= set(re.findall(r"--?[\w-]+", capsys.readouterr().out))
