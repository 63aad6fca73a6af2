"""Drive the real QGIS desktop under Xvfb, for the tests and for the manual's pictures."""

from __future__ import annotations

import json
import subprocess
import tempfile
from pathlib import Path

from scratch_profile import ScratchProfile

# QGIS runs this at start-up. A scenario is a generator that yields a condition wherever it has to wait.
_DRIVER = """
import json, os, runpy, sys, time, traceback
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QApplication, QMessageBox

def finish(problem):
    with open({verdict!r}, "w") as file:
        file.write(problem)
    os._exit(0)

def drive(steps, condition=lambda: True, deadline=0):
    try:
        if condition():
            condition, deadline = next(steps), time.monotonic() + 120
        elif time.monotonic() > deadline:
            steps.throw(TimeoutError("the condition never came true"))
    except StopIteration:
        finish("")
    except BaseException:
        finish(traceback.format_exc())
    QTimer.singleShot(30, lambda: drive(steps, condition, deadline))

def watch():
    if isinstance(box := QApplication.activeModalWidget(), QMessageBox):
        finish("QGIS is waiting for an answer to: " + box.text())
    QTimer.singleShot(500, watch)

def start():
    watch()
    sys.excepthook = lambda *error: finish("".join(traceback.format_exception(*error)))
    drive(runpy.run_path({script!r})[{scenario!r}](**json.loads({arguments!r})))

QTimer.singleShot(0, start)
"""


def run_in_desktop(script: Path, scenario: str, **arguments: object) -> None:
    """Raises with the traceback if the scenario, or any slot that it set off, fails."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        profile, verdict = ScratchProfile(folder / "qgis"), folder / "verdict.txt"
        settings = folder / "settings.ini"
        settings.write_text("[PythonPlugins]\nhsi_denoise=true\n[core]\nNewsFeed\\httpsfeedqgisorg\\disabled=true\n")
        details = {"script": str(script), "scenario": scenario, "arguments": json.dumps(arguments, default=str)}
        (folder / "driver.py").write_text(_DRIVER.format(verdict=str(verdict), **details))
        command = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24", "qgis", "--nologo", "--noversioncheck"]
        command += [
            "--profiles-path",
            str(profile.folder),
            "--globalsettingsfile",
            str(settings),
            "--code",
            str(folder / "driver.py"),
        ]
        environment = {**profile.environment, "QT_QPA_PLATFORM": "xcb"}
        done = subprocess.run(["timeout", "240", *command], env=environment, capture_output=True, text=True)
        if problem := verdict.read_text() if verdict.exists() else f"QGIS ended early:\n{done.stdout}{done.stderr}":
            raise RuntimeError(problem)
