import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxopt_amer as ja
from jaxopt_amer.cli.main import run

EXAMPLES = Path(__file__).parents[2] / "examples"
COMPILES = """
import jax, jaxopt_amer as ja
jax.jit(lambda x: x - 1)(1.0)
ja.enable_cache()
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jax.jit(lambda x: x + 1)(1.0)
"""


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, check=True
    )


@pytest.mark.parametrize("words", ["--help", "--version", "book --help", "example max_call"])
def test_quick_answers_do_not_load_jax(words):
    done = python("-X", "importtime", "-m", "jaxopt_amer", *words.split())
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout
    assert "jaxopt_amer" in loaded
    assert not loaded & {"jax", "numpy"}


def test_output_is_spelled_in_what_the_stream_can_encode():
    code = (
        "from jaxopt_amer.cli import main;"
        "main.run_example = lambda _: print('1 \\xb1 2 \\u4e2d'); main.main()"
    )
    assert python("-c", code, "example", PYTHONIOENCODING="cp874").stdout == "1 +/- 2 \\u4e2d\n"
    shown = python("-m", "jaxopt_amer", "book", "--help", PYTHONIOENCODING="ascii").stdout
    assert "--output" in shown and "\\u" not in shown


def test_the_version(capsys):
    assert run(["--version"]) == 0
    assert capsys.readouterr().out == f"jaxopt-amer {ja.__version__}\n"


def test_examples_are_listed_and_printed(capsys):
    assert run(["example", "max-call"]) == 0
    assert capsys.readouterr().out == (EXAMPLES / "max_call.toml").read_text()
    assert run(["example"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == len(list(EXAMPLES.iterdir()))
    assert run(["example", "nothing"]) == 2
    assert "Use one of: american_put" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="checks POSIX permissions")
def test_the_cache_is_private_mended_reused_and_can_be_switched_off(tmp_path):
    def hits(setting):
        places = {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        done = python("-c", COMPILES, JAXOPT_AMER_CACHE=setting, **places)
        return "cache_hits" in done.stdout, done.stderr

    folder = tmp_path / "jaxopt-amer"
    assert hits("") == (False, "")
    [entry] = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert [hits(""), hits(""), hits("off")] == [(False, ""), (True, ""), (False, "")]
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    is_hit, said = hits("")
    assert not is_hit and f"not caching in {folder}: others can reach it." in said


def test_importing_changes_no_setting():
    code = (
        "import jax, os; before = dict(jax.config.values), dict(os.environ);"
        "from jaxopt_amer import *;"
        "print(before == (dict(jax.config.values), dict(os.environ)), len(jax.live_arrays()))"
    )
    assert python("-c", code).stdout == "True 0\n"


def test_a_bracket_and_a_price_load_only_what_they_need():
    code = "import sys, jaxopt_amer as ja; ja.bracket, ja.price; print(*sys.modules)"
    assert not {"optax", "scipy.stats", "matplotlib"} & {*python("-c", code).stdout.split()}
