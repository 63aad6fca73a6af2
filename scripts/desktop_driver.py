"""QGIS runs this at start-up. It runs the scenarios that desktop.py sends, one to a line, and answers in a file."""

import json
import os
import queue
import runpy
import sys
import threading
import time
import traceback
from pathlib import Path

from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtWidgets import QApplication, QMessageBox

ANSWER, requests = Path(os.environ["DESKTOP_ANSWER"]), queue.SimpleQueue()
sys.path.append(os.environ["DESKTOP_SCRIPTS"])


def listen():
    with open(0) as lines:
        for line in lines:
            requests.put(json.loads(line))
    os._exit(0)


def answer(problem):
    ANSWER.with_suffix(".part").write_text(problem)
    ANSWER.with_suffix(".part").replace(ANSWER)
    if problem:
        os._exit(0)


def scenarios():
    from desktop_steps import start_afresh

    while True:
        while requests.empty():
            yield lambda: True
        script, scenario, arguments = requests.get()
        sys.path.append(os.path.dirname(script))
        yield from start_afresh()
        yield from runpy.run_path(script)[scenario](**arguments)
        answer("")


def drive(steps, condition=lambda: True, deadline=0):
    try:
        if condition():
            condition, deadline = next(steps), time.monotonic() + 30
        elif time.monotonic() > deadline:
            steps.throw(TimeoutError("the condition never came true"))
    except BaseException:
        answer(traceback.format_exc())
    QTimer.singleShot(30, lambda: drive(steps, condition, deadline))


def watch():
    if isinstance(box := QApplication.activeModalWidget(), QMessageBox):
        answer("QGIS is waiting for an answer to: " + box.text())
    QTimer.singleShot(500, watch)


def start():
    watch()
    sys.excepthook = lambda *error: answer("".join(traceback.format_exception(*error)))
    drive(scenarios())


threading.Thread(target=listen, daemon=True).start()
QTimer.singleShot(0, start)
