"""The release number, which stands in metadata.txt alone."""

from configparser import ConfigParser
from pathlib import Path


def installed_version() -> str:
    metadata = ConfigParser(interpolation=None)
    metadata.read(Path(__file__).parents[2] / "metadata.txt", encoding="utf-8")
    return metadata["general"]["version"]


VERSION = installed_version()
