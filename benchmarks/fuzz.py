"""Coverage-guided fuzzing of the file readers. Needs `pip install atheris`.

    python benchmarks/fuzz.py TARGET FOLDER -max_total_time=120

TARGET is `mat`, `text`, `hdf5`, `own`, `outlines` or `study`, which change a file's bytes, or `fields`, which changes
the variables of a sound file and the `data.*` keys, and so reaches what lies behind checksums. It also loads those
variables from memory. FOLDER gets the corpus, which starts from files that the tests' writers make, and one file for
each place that raises anything but an `InputError`, or calls a sound scan damaged. Further arguments go to
libFuzzer, which stops at a hang, a crash or a large allocation.
"""

import copy
import dataclasses
import sys
import traceback
import warnings
from functools import cache
from pathlib import Path

import atheris
import nibabel
import nrrd
import numpy as np
import torch
from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "recording"))
import synthetic_scans as scans

with atheris.instrument_imports(include=["fwi_torch"]):
    import fwi_torch as fwi
    import fwi_torch.io.containers.hdf5
    import fwi_torch.io.containers.mat5
    import fwi_torch.io.frames
    import fwi_torch.io.outlines.nifti
    import fwi_torch.io.outlines.nrrd
    import fwi_torch.io.outlines.png
    import fwi_torch.result
    from fwi_torch.app.configuration import compose_config
    from fwi_torch.app.study.job import column_keys, plan_jobs
    from fwi_torch.app.study.rows import Row, write_table
    from fwi_torch.app.study.table import read_entries
    from fwi_torch.io.checkpoint_file import load_checkpoint, save_checkpoint
    from fwi_torch.io.medium_file import load_medium, load_outline, save_medium
    from fwi_torch.io.options import Options
    from fwi_torch.io.outline_file import load_outlines
    from fwi_torch.io.prior_file import load_prior, save_prior

LIMITS = ["-timeout=30", "-rss_limit_mb=3000", "-malloc_limit_mb=2200", "-max_len=60000", "-seed=1"]
SCENE = scans.point_scene(elements=4, angles=(-0.1, 0.1), count=48, start=11.5e-6)
OWN_READERS = (fwi.load, load_medium, load_outline, load_outlines, fwi.Result.load)
ODD_NUMBERS = (0.0, -1.0, 0.5, 2.0, 1e-300, 1e-9, 1e4, 1e9, 1e300, np.nan, np.inf, -np.inf)
KEYS = [field.name for field in dataclasses.fields(Options)]
ODD_VALUES = (*ODD_NUMBERS, 1e-6, 3e-3, 4e6, True, "all", "reversed", "origin", "param/fs", "RF", "", [], [0, 1e-2])
ODD_VALUES += ([3e6, 5e6], [1e-5, 1e300], [[1, 2], [3]], ["time", "receiver", "frame"], ["iq", "time", "receiver"])
CHANGES = (
    lambda values, number: np.full(np.shape(values), number),
    lambda values, number: values * number,
    lambda values, number: np.where(np.arange(values.size).reshape(values.shape) == 0, number, values),
    lambda values, number: np.array(number),
    lambda values, _: values.T,
    lambda values, _: values.ravel(),
    lambda values, _: np.atleast_1d(values)[:1],
    lambda values, _: np.atleast_1d(values)[..., :-1],
    lambda values, _: np.stack([values, values], -1),
    lambda values, _: values * 1j,
    lambda values, _: np.zeros(0),
    lambda values, _: np.array(b"text"),
    lambda values, _: {"real": values},
)


def write_own(folder, suffixes):
    grid, speed = fwi.Grid(fwi.Domain((-1e-3, 1e-3), (1e-3, 3e-3)), (2, 2)), torch.full((2, 2), 1550.0)
    measurement = fwi.load(scans.write_must(folder / "recording", SCENE), {"frequency_count": 2})
    (folder / "recording").unlink()
    for suffix in suffixes:
        fwi.save_measurement(folder / f"measurement{suffix}", measurement)
        save_medium(folder / f"medium{suffix}", fwi.Medium(grid, speed, 0 * speed, speed > 0, speed))


def wired_files():
    """Files whose channels are not their elements: a multiplexer, a sum of inverse pulses, and half a matrix."""
    traces = np.tile(SCENE.traces(SCENE.start), (2, 1, 1))
    multiplexed, summed = (scans.multiplexed_variables(traces, np.zeros((4, 4)), [1, 1, 2, 2], 3) for _ in range(2))
    multiplexed["TX"][1]["waveform"] = summed["TX"][1]["waveform"] = 2
    summed["Receive"][1] = summed["Receive"][0] | {"mode": 1}
    summed["Receive"][3]["bufnum"], summed["RcvData"] = 2, [summed["RcvData"][0].copy() for _ in range(2)]
    summed["Trans"]["HVMux"] = {"ApertureES": summed["Trans"]["HVMux"]["Aperture"]}
    summed["Trans"]["ConnectorES"] = summed["Trans"]["Connector"]
    return multiplexed, summed, scans.trace_list_variables(traces, *np.triu_indices(4))


def write_seeds(target, corpus):
    if target == "mat":
        scans.write_must(corpus / "must", SCENE)
        scans.write_mat5(corpus / "workspace", scans.verasonics_variables(SCENE), compress=False)
        for i, variables in enumerate(wired_files()):
            scans.write_mat5(corpus / f"wired{i}", variables, compress=False)
        write_own(corpus, [".mat"])
    elif target == "hdf5":
        for name in ("UFF", "PICMUS", "zea"):
            scans.WRITERS[name](corpus / name, SCENE)
        scans.write_mat73(corpus / "must", scans.must_variables(SCENE) | {"notes": ["a", {"b": 1}]})
        write_own(corpus, [".h5"])
    elif target == "text":
        rows = [f"{source} {receiver} 2 0.1 0.2 0.3 0.4" for source in (1, 2) for receiver in range(13, 62)]
        (corpus / "table").write_text("\n".join(rows), encoding="utf-8")
        (corpus / "sheet").write_text("# title\r\n" + "\r\n".join(rows).replace(" ", ";"), encoding="utf-16")
    elif target == "own":
        write_own(corpus, [".npz"])
        save_checkpoint(corpus / "checkpoint", {"fit": "waveform"}, {"step": 1, "speed": torch.ones(2, 2)})
        save_prior(corpus / "prior", {"weight": torch.ones(2)}, {"cell": 1e-3})
        np.savez(corpus / "result.npz", **small_result())
    elif target == "outlines":
        write_outlines(corpus)
    elif target == "study":
        write_tables(corpus)


def write_tables(corpus):
    rows = [
        "path|outline.centre|outline.radius|outline.polygon|outline.path|data.frame|reference.speed|method.steps|export",
        "medium.npz|[0.002 0.015]|0.004|||all|1.540,5|2|nii",
        "MEDIUM.npz|||[[0 0] [0.01 0] [0 0.01]]||[0 2]|null||[mat nc]",
        "ü\\a.mat||||{name}.npz|7|1 540||",
    ]
    (corpus / "commas").write_text("\n".join(rows).replace(",", ".").replace("|", ","), encoding="utf-8")
    (corpus / "sheet").write_text("sep=;\r\ntitle\r\n" + "\r\n".join(rows).replace("|", ";"), encoding="cp1252")
    groups = "path\tmethod\tdata\tdata.band\tprior.scale\tage\nmedium.npz\tfast\tgeneric\t2e6 3e6\t1\t40"
    (corpus / "groups").write_text(groups, encoding="utf-16")


@cache
def study_config():
    return compose_config("study", [])


def plan_study(path):
    """All that a study does with its table, but for inverting."""
    jobs = plan_jobs(read_entries(path, column_keys(study_config())), study_config(), [], None)
    for job in jobs:
        job.kept_rows(path.parent)
    write_table(path.with_name("study.csv"), [Row(job.entry.name, error=job.failure or "") for job in jobs])


def write_outlines(corpus):
    labels = np.pad(np.kron(np.uint8([[1, 2]]), np.ones((4, 4), np.uint8)), 2)
    affine = nibabel.affines.from_matvec(-0.5 * np.eye(3), [3, -1, 0])
    for name, kind in {
        "a.nii": nibabel.Nifti1Image,
        "b.nii.gz": nibabel.Nifti1Image,
        "c.nii": nibabel.Nifti2Image,
    }.items():
        nibabel.save(kind(labels[..., None], affine), corpus / name)
    header = {"space": "RAS", "space directions": affine[:3, :3], "space origin": affine[:3, 3]}
    for encoding in ("raw", "gzip", "ascii"):
        nrrd.write(str(corpus / f"{encoding}.nrrd"), labels[..., None], header | {"encoding": encoding})
    header |= {"space directions": [[np.nan] * 3, *affine[:3, :3]], "Segmentation_ReferenceImageExtentOffset": "1 1 0"}
    header |= {"Segment0_Layer": "0", "Segment0_LabelValue": "2", "Segment1_Layer": "1", "encoding": "raw"}
    nrrd.write(str(corpus / "layers.seg.nrrd"), np.stack([labels, labels])[..., None], header)
    for mode in ("1", "L", "P", "RGBA", "I;16"):
        Image.fromarray(120 * labels).resize((24, 16)).convert(mode).save(corpus / f"{mode}.png", compress_level=0)
    (corpus / "points").write_text("0,0.001\n0.002,0.001\n0,0.003\n", encoding="utf-8")
    (corpus / "sheet").write_text("label;x (mm);z (mm)\r\n1;0;1,5\r\n1;2;1\r\n1;0;3\r\n", encoding="utf-8-sig")


def place_outlines(path):
    for outline in load_outlines(path).values():
        outline.on(fwi.Grid(fwi.Domain((-3e-3, 3e-3), (0, 6e-3)), (4, 4)))


def small_result():
    """A corner of a released one."""
    stored = np.load(next((Path(__file__).parents[1] / "tests" / "released").rglob("result.npz")))
    return {name: values[(slice(2),) * values.ndim] for name, values in stored.items()}


def write_npz(path, variables):
    with path.open("wb") as file:
        np.savez(file, **variables)


def sound_files(folder):
    """Pairs of a writer and the variables that it takes."""
    write_own(folder, [".npz"])
    own = [small_result(), *(dict(np.load(folder / name)) for name in ("measurement.npz", "medium.npz"))]
    files = [(write_npz, variables) for variables in own]
    files += [(scans.write_mat5, variables) for variables in wired_files()]
    for iq in (False, True):
        files += [(scans.write_mat5, make(SCENE, iq)) for make in (scans.must_variables, scans.verasonics_variables)]
        files += [(scans.write_hdf5, tree) for tree in (scans.zea_tree(SCENE, iq), {"c": scans.uff_tree(SCENE, iq)})]
    return files


def leaves(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        is_branch = isinstance(value, dict) or (isinstance(value, list) and not isinstance(value[0], list))
        yield from leaves(value) if is_branch else [(tree, key)]


def write_changed(path, files, content):
    """Each byte chooses: first the file, and then by threes a variable, a change and a number, or a key and its value.

    Returns the readers to try on it.
    """
    write, variables = files[content[0] % len(files)]
    places, keys = list(leaves(variables := copy.deepcopy(variables))), {}
    for place, change, number in zip(content[1:10:3], content[2::3], content[3::3], strict=False):
        owner, key = places[place % len(places)]
        if change >= 192:
            keys[KEYS[place % len(KEYS)]] = ODD_VALUES[number % len(ODD_VALUES)]
        elif (values := np.asarray(owner[key])).dtype.kind in "biufc":
            owner[key] = CHANGES[change % len(CHANGES)](values, ODD_NUMBERS[number % len(ODD_NUMBERS)])
    write(path, variables)
    loaders = (lambda path: fwi.load_frames(path, keys)[-1], lambda _: fwi.load(variables, keys))
    return (*loaders, *OWN_READERS[1:]) if write is write_npz else loaders


def main():
    warnings.simplefilter("ignore")
    target, folder = sys.argv[1], Path(sys.argv[2])
    (corpus := folder / target).mkdir(parents=True, exist_ok=True)
    write_seeds(target, corpus)
    files, path, seen = sound_files(folder), folder / "input", set()
    special = {"text": [fwi.load], "own": [*OWN_READERS, load_checkpoint, load_prior], "outlines": [place_outlines]}
    special["study"] = [plan_study]

    def read(content):
        if target == "fields":
            readers = write_changed(path, files, content or b"\0")
        else:
            path.write_bytes(content)
            readers = special.get(target, OWN_READERS)
        for reader in readers:
            try:
                reader(path)
            except Exception as error:
                if isinstance(error, fwi.InputError):
                    # The container of `fields` is sound, so to call a scan damaged is to miss the true cause.
                    if target != "fields" or reader in OWN_READERS or "cut off or damaged" not in str(error):
                        continue
                    error = error.__cause__
                frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "fwi_torch" in frame.filename]
                if (place := f"{Path(frames[-1].filename).stem}-{frames[-1].lineno}") not in seen:
                    seen.add(place)
                    (folder / f"find-{place}").write_bytes(path.read_bytes())
                    print(f"FOUND at {place}, from {content[:10].hex()}: {error!r}"[:240], flush=True)

    limits = [*LIMITS, "-max_len=10", "-len_control=0"] if target == "fields" else LIMITS
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={folder}/", *limits, *sys.argv[3:]], read)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
