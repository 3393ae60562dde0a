import signal
import subprocess
import sys

import pytest

from jaxopt_amer.support.files import written_whole

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and modes")
STOPPED = """
import signal, sys
from jaxopt_amer.support.files import written_whole
signal.signal(int(sys.argv[2]), signal.SIG_DFL)
with written_whole(sys.argv[1]) as file:
    file.write("half")
    signal.raise_signal(int(sys.argv[2]))
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_the_older_file_and_no_draft(name, tmp_path):
    (target := tmp_path / "out.csv").write_text("older")
    number = int(signal.Signals[name])
    assert (
        subprocess.run([sys.executable, "-c", STOPPED, target, str(number)]).returncode == -number
    )
    assert [file.read_text() for file in tmp_path.iterdir()] == ["older"]


def test_a_draft_is_no_more_readable_than_its_target(tmp_path):
    (target := tmp_path / "out.csv").touch()
    target.chmod(0o640)
    handler = signal.getsignal(signal.SIGTERM)
    with written_whole(target):
        [draft] = tmp_path.glob(".*.part")
        assert draft.stat().st_mode & 0o777 == 0o600
    assert target.stat().st_mode & 0o777 == 0o640
    assert signal.getsignal(signal.SIGTERM) == handler
