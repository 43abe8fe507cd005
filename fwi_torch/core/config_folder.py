"""Where the YAML configs are."""

from pathlib import Path


def config_folder() -> Path:
    """`configs/` inside the installed package, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
