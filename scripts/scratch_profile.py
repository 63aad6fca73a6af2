"""A throwaway QGIS profile with the plugin in it, for the demo, the tests and the benchmarks."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def make_importable(folder: Path) -> None:
    """Let this process and its children import the checkout as `hsi_denoise`, whatever its folder is called."""
    (folder / "hsi_denoise").symlink_to(ROOT)
    sys.path.insert(0, str(folder))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


class ScratchProfile:
    def __init__(self, folder: Path, link_checkout: bool = True) -> None:
        """Without `link_checkout`, the caller puts the plugin in `plugins` before calling `enable`."""
        self.folder, self.plugins = folder, folder / "profiles/default/python/plugins"
        self.plugins.mkdir(parents=True)
        (folder / "runtime").mkdir(mode=0o700)
        self.environment = {
            **os.environ,
            "QT_QPA_PLATFORM": "offscreen",
            "QGIS_CUSTOM_CONFIG_PATH": str(folder),
            "QGIS_PLUGINPATH": str(self.plugins),
            # QGIS embeds the system's Python, which finds its home through PATH.
            "PATH": "/usr/bin" + os.pathsep + os.environ["PATH"],
            # The optional packages of this interpreter's environment, and no other copy of the plugin.
            "PYTHONPATH": os.pathsep.join(
                path for path in sys.path if path.startswith(sys.prefix + "/lib") and "site-" in path
            ),
            **{f"XDG_{kind}_HOME": str(folder / "xdg") for kind in ("CONFIG", "DATA")},
            "XDG_RUNTIME_DIR": str(folder / "runtime"),
        }
        if link_checkout:
            (self.plugins / "hsi_denoise").symlink_to(ROOT)
            self.enable()

    def enable(self) -> None:
        subprocess.run(
            [_program(), "plugins", "enable", "hsi_denoise"], env=self.environment, capture_output=True, check=True
        )

    def command(self, algorithm: str, **parameters: object) -> list[str]:
        """`algorithm` is one of ours, without the provider's id, or a model's file."""
        name = algorithm if algorithm.endswith(".model3") else f"hsidenoise:{algorithm}"
        return [_program(), "run", name, "--", *(f"{key}={value}" for key, value in parameters.items())]

    def run(self, algorithm: str, **parameters: object) -> dict:
        """The algorithm's results."""
        program, *arguments = self.command(algorithm, **parameters)
        done = subprocess.run([program, "--json", *arguments], env=self.environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stdout + done.stderr)
        return json.loads(done.stdout[done.stdout.index("{") :])["results"]


def _program() -> str:
    # Debian 12's wrapper passes an option that its own qgis_process does not know.
    return shutil.which("qgis_process.bin") or "qgis_process"
