"""Coverage-guided fuzzing of the file readers. Needs `pip install atheris`.

    python benchmarks/fuzz.py FOLDER -max_total_time=600

FOLDER gets the corpus, which starts from files that the tests' writers make, and any input that ends in neither a
result nor an `InputError`. Further arguments go to libFuzzer, which also stops at a hang or at a large allocation.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "recording"))
import synthetic_scans as scans

import fwi_torch as fwi

with atheris.instrument_imports(include=["fwi_torch.io"]):
    from fwi_torch.io.loading import read_file
    from fwi_torch.io.medium_file import load_medium, save_medium
    from fwi_torch.io.options import Options

LIMITS = ["-timeout=20", "-rss_limit_mb=3000", "-malloc_limit_mb=2200", "-max_len=40000", "-seed=1"]


def write_seeds(corpus):
    corpus.mkdir(parents=True, exist_ok=True)
    scene = scans.point_scene(elements=3, angles=(-0.1, 0.1), count=20)
    for name, write in scans.WRITERS.items():
        write(corpus / name, scene)
    scans.write_mat5(corpus / "workspace", scans.verasonics_variables(scene))
    grid, speed = fwi.Grid(fwi.Domain((-1e-3, 1e-3), (1e-3, 3e-3)), (2, 2)), np.full((2, 2), 1550.0)
    acquisition = fwi.Acquisition.single_elements(fwi.Probe.linear(2, 1e-3, 0.0), [3e5])
    measurement = fwi.Measurement(np.ones((1, 2, 2)) * 1j, acquisition, fwi.Background(), grid.domain)
    for suffix in (".npz", ".mat", ".h5"):
        fwi.save_measurement(corpus / f"measurement{suffix}", measurement)
        save_medium(corpus / f"medium{suffix}", fwi.Medium(grid, speed, 0 * speed))
    rows = (f"{source} {receiver} 2 0.1 0.2 0.3 0.4" for source in (1, 2) for receiver in range(13, 62))
    (corpus / "table").write_text("\n".join(rows), encoding="utf-8")


def main():
    folder, path = Path(sys.argv[1]), Path(tempfile.mkdtemp()) / "input"
    write_seeds(folder / "corpus")
    warnings.simplefilter("ignore")

    def read(content):
        path.write_bytes(content)
        for reader in (lambda path: read_file(path, Options()), load_medium, fwi.Result.load):
            try:
                reader(path)
            except fwi.InputError:
                continue

    atheris.Setup([sys.argv[0], str(folder / "corpus"), f"-artifact_prefix={folder}/", *LIMITS, *sys.argv[2:]], read)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
