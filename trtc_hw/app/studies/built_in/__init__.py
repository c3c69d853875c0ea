"""The studies that come with the package, one TOML file each."""

from pathlib import Path

FOLDER = Path(__file__).parent
BUILT_IN = tuple(sorted(path.stem for path in FOLDER.glob("*.toml")))
