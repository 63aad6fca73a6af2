"""The real QGIS, headless, with the plugin loaded."""

import sys
from pathlib import Path

from qgis.core import QgsApplication, QgsProcessingFeedback

import hsi_denoise
from hsi_denoise.processing_provider.catalogue import DENOISERS
from support.rasters import read

DENOISER_IDS = [declaration.id for declaration in DENOISERS]
NOISE_REMOVER_IDS = [name for name in DENOISER_IDS if name != "polish"]


class Recorder(QgsProcessingFeedback):
    """Keeps the log and the progress, and cancels once the progress passes `cancel_at`."""

    def __init__(self, cancel_at=None):
        super().__init__()
        self.steps, self.cancel_at = [], cancel_at
        self.progressChanged.connect(self.record)

    def record(self, percent):
        self.steps.append(percent)
        if self.cancel_at is not None and percent >= self.cancel_at:
            self.cancel()


class Host:
    def __init__(self):
        self.application = QgsApplication([], False)
        self.application.initQgis()
        sys.path.append(str(Path(QgsApplication.pkgDataPath(), "python", "plugins")))
        self.plugin = hsi_denoise.classFactory(None)
        self.plugin.initProcessing()

    def algorithm(self, name):
        return QgsApplication.processingRegistry().createAlgorithmById(f"hsidenoise:{name}")

    def run(self, name, feedback=None, **parameters):
        import processing

        values = {key: str(value) if isinstance(value, Path) else value for key, value in parameters.items()}
        return processing.run(f"hsidenoise:{name}", values, feedback=feedback or Recorder())

    def denoise(self, name, source, folder, **parameters):
        """The signal, the noise and the log."""
        feedback = Recorder()
        done = self.run(name, feedback, INPUT=source, OUTPUT=folder / "s.tif", NOISE=folder / "n.tif", **parameters)
        return read(done["OUTPUT"]), read(done["NOISE"]), feedback.textLog()
