"""Install the lowest versions that pyproject.toml allows, and the newest Python, and run every command on each.

    python benchmarks/versions.py [lowest] [newest] [--folder DIR]

It needs micromamba, and about 3 GB for each environment. Python and PyTorch come from conda-forge, whose CPU builds
are small, and the rest from pip. PyTorch is the last patch of its lowest release. The newest Python is the newest
that has such a build. The commands write the maps of both fits, and any warning of a deprecation is shown.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import tempfile
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
BOUNDS = dict(requirement.split(">=") for requirement in PROJECT["dependencies"])
CONDA_FORGE = ["--override-channels", "--channel", "conda-forge"]
SCAN = CHECKOUT / "tests" / "released" / "3c596fc" / "scan.npz"  # a disc of 1590 m/s
DISC = ["outline.centre=[0,6.5e-3]", "outline.radius=2e-3"]


def run(*command: object, folder: Path | None = None) -> None:
    # Without PYTHONPATH the installed package runs, and not the checkout.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["PYTHONWARNINGS"] = "default::DeprecationWarning"
    subprocess.run([str(word) for word in command], cwd=folder, env=environment, check=True)


def newest_python() -> str:
    search = ["micromamba", "search", *CONDA_FORGE, "--json", f"pytorch>={BOUNDS['torch']}"]
    packages = json.loads(subprocess.run(search, capture_output=True, check=True).stdout)["result"]["pkgs"]
    builds = (re.match(r"cpu_\w+?_py3(\d+)_", package["build"]) for package in packages)
    return f"3.{max(int(build[1]) for build in builds if build)}"


def install(prefix: Path, lowest: bool) -> None:
    if not prefix.exists():
        python = PROJECT["requires-python"].removeprefix(">=") if lowest else newest_python()
        torch = f"pytorch=={BOUNDS['torch']}.*" if lowest else f"pytorch>={BOUNDS['torch']}"
        run(
            "micromamba",
            "create",
            "-qy",
            "-p",
            prefix,
            *CONDA_FORGE,
            f"python={python}",
            f"{torch}[build=cpu_*]",
            "pip",
        )
    pip = prefix / "bin" / "python", "-m", "pip"
    others = [f"{name}{'==' if lowest else '>='}{bound}" for name, bound in BOUNDS.items() if name != "torch"]
    run(*pip, "install", "--quiet", "--no-compile", *others)
    run(*pip, "install", "--quiet", "--no-compile", "--no-deps", "--force-reinstall", CHECKOUT)
    versions = f"print(platform.python_version(), *(f'{{name}}=={{version(name)}}' for name in {list(BOUNDS)}))"
    run(pip[0], "-c", f"import platform; from importlib.metadata import version; {versions}")


def check(programs: Path, folder: Path) -> None:
    def command(name: str, output: str, *keys: str) -> Path:
        run(programs / f"fwi-{name}", *keys, f"output_dir={output}", folder=folder)
        return folder / output

    def metrics(output: Path) -> dict:
        return json.loads((output / "metrics.json").read_text(encoding="utf-8"))

    command("simulate", "tiny", "+scenario=tiny", "cache_dir=cache")
    tiny = "data.path=tiny/measurement.npz", "truth.path=tiny/truth.npz"
    waveform = metrics(command("invert", "waveform", *tiny, "export=[nii,mat,nc]"))
    tomography = metrics(command("invert", "tomography", f"data.path={SCAN}", *DISC))
    command("inspect", "inspection", f"data.path={SCAN}")
    command("invert", "sweep", "--multirun", *tiny, "method=basic", "method.steps=1,2")
    command("study", "study", f"study.path={SCAN}", *DISC, "method.tomography_steps=1")
    assert (waveform["fit"], tomography["fit"]) == ("waveform", "tomography")
    assert waveform["rmse"] < 0.7 * waveform["rmse_of_1540"], waveform
    assert abs(tomography["outline"]["speed"] - 1590) < 10, tomography


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("environments", nargs="*", default=["lowest", "newest"], metavar="lowest, newest")
    parser.add_argument("--folder", type=Path, default=Path("outputs/versions"), help="its environments are reused")
    arguments = parser.parse_args()
    if unknown := set(arguments.environments) - {"lowest", "newest"}:
        parser.error(f"{unknown.pop()} is neither lowest nor newest")
    for name in arguments.environments:
        install(prefix := arguments.folder.absolute() / name, lowest=name == "lowest")
        with tempfile.TemporaryDirectory() as folder:
            check(prefix / "bin", Path(folder))
        print(f"Every command runs on the {name} versions.", flush=True)


if __name__ == "__main__":
    main()
