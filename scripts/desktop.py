"""Drive the real QGIS desktop under Xvfb, for the tests and for the manual's pictures."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

from scratch_profile import ROOT, ScratchProfile

_SECONDS_PER_SCENARIO = 240
_SETTINGS = "[core]\nNewsFeed\\httpsfeedqgisorg\\disabled=true\n[PythonPlugins]\n"


class Desktop:
    """One QGIS in a new profile, for one scenario after another, as starting it costs more than most of them do.

    A scenario is a generator function that runs inside QGIS, and yields a condition wherever it has to wait.
    """

    def __init__(self, link_checkout: bool = True) -> None:
        self._link_checkout = link_checkout
        self._process: subprocess.Popen | None = None

    def run(self, script: Path, scenario: str, **arguments: object) -> None:
        """Raises with the traceback if the scenario, or any slot that it set off, fails. The next gets a new QGIS."""
        if self._process is None:
            self._start()
        try:
            if problem := self._answer(json.dumps([script, scenario, arguments], default=str)):
                raise RuntimeError(problem)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if (process := self._process) is not None:
            self._process = None
            try:
                process.communicate(timeout=10)  # The driver ends QGIS when its input closes.
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGTERM)
            self._scratch.cleanup()

    def _start(self) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        self._folder = folder = Path(self._scratch.name)
        profile = ScratchProfile(folder / "qgis", link_checkout=False)
        if self._link_checkout:
            (profile.plugins / "hsi_denoise").symlink_to(ROOT)
        (folder / "settings.ini").write_text(_SETTINGS + "hsi_denoise=true\n" * self._link_checkout)
        command = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24", "qgis", "--nologo", "--noversioncheck"]
        command += ["--profiles-path", profile.folder, "--globalsettingsfile", folder / "settings.ini"]
        command += ["--code", ROOT / "scripts/desktop_driver.py"]
        environment = {**profile.environment, "QT_QPA_PLATFORM": "xcb", "TMPDIR": str(folder)}
        environment |= {"DESKTOP_ANSWER": str(folder / "answer.txt"), "DESKTOP_SCRIPTS": str(ROOT / "scripts")}
        with open(folder / "output.txt", "w") as output:
            streams = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output}
            self._process = subprocess.Popen(command, env=environment, start_new_session=True, bufsize=0, **streams)

    def _answer(self, request: str) -> str:
        """Empty if all went well."""
        answer, deadline = self._folder / "answer.txt", time.monotonic() + _SECONDS_PER_SCENARIO
        answer.unlink(missing_ok=True)
        self._process.stdin.write(request.encode() + b"\n")
        while not answer.exists() and self._process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        if answer.exists():
            return answer.read_text()
        return "QGIS ended early, or hangs:\n" + (self._folder / "output.txt").read_text()


def run_in_desktop(script: Path, scenario: str, **arguments: object) -> None:
    """In a QGIS of its own."""
    with closing(Desktop()) as desktop:
        desktop.run(script, scenario, **arguments)
