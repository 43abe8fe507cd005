"""Everything that rank 0 shows and writes during an inversion, and at its end."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from fwi_torch.analysis.metrics import score
from fwi_torch.analysis.outline import Outline
from fwi_torch.app import output_folder
from fwi_torch.app.configuration import Config, flattened
from fwi_torch.app.console import Console
from fwi_torch.app.outline_means import LEFT_OUT, described, held_in_place, on_the_maps, outline_metrics
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError, PriorError, caught_warnings
from fwi_torch.io.atomic import atomic_write, is_disk_full
from fwi_torch.io.exports import check_exports, export
from fwi_torch.io.options import Options
from fwi_torch.recording.bmode import BMode
from fwi_torch.result import Result
from fwi_torch.stage import Estimate, StepReport

if TYPE_CHECKING:
    from fwi_torch.app.tensorboard_log import TensorBoardLog

PROCESS_STATUS = Path("/proc/self/status")


class RunWriter:
    """Logs each step, and keeps the latest maps, so that a run which is cut short still leaves a result.

    `frames` are the numbers of a loop's frames, each of which gets a result file and a TensorBoard run of its own.
    """

    def __init__(
        self,
        folder: Path,
        config: Config,
        console: Console,
        truth: Medium | None,
        bmode: BMode | None,
        outlines: Mapping[int, Outline],
        frames: Sequence[int] = (),
    ) -> None:
        self._folder, self._config, self._console = folder, config, console
        self._truth, self._bmode, self._outlines = truth, bmode, outlines
        self._frames, self._frame_outlines = frames, outlines
        self._frame_metrics: list[dict[str, Any]] = []
        self._shared_warnings = list(console.warnings)
        self._log = self._next_log()
        self._bar = console.progress("Inverting")
        self._latest: Estimate | None = None
        self._config_is_saved = config["resume"] is None

    def record(self, report: StepReport) -> None:
        """The inversion's callback."""
        self._latest = report.current
        self._save_config()
        scores = self._scores(report.current)
        self._log.record(report, scores)
        rmse = f", RMSE {scores['rmse']:.1f} m/s" if scores else ""
        frame = f"frame {self._frames[len(self._frame_metrics)]}, " if self._frames else ""
        self._bar.reach(report.progress, f"{frame}step {report.step}, misfit {report.current.misfit:.3f}{rmse}")

    def record_frame(self, number: int, outcome: Result | InputError) -> None:
        """Keep a frame's result and its means, or why it was left out."""
        metrics: dict[str, Any] = {"frame": number}
        if isinstance(outcome, InputError):
            metrics["failure"] = str(outcome)
        else:
            if not self._frame_metrics:
                self._frame_outlines = held_in_place(outcome, self._outlines)
                # The first frame was loaded for the checks, and its warnings are not those of the others.
                self._shared_warnings = [line for line in self._shared_warnings if line not in outcome.warnings]
            outcome.save(self._folder / output_folder.FRAMES / f"frame_{number}.npz")
            metrics |= {"misfit": float(outcome.misfit), "warnings": [*self._shared_warnings, *outcome.warnings]}
            metrics |= {"notes": list(outcome.notes), **self._scores(outcome)}
            metrics |= _means(outcome, self._frame_outlines if self._frame_metrics else self._outlines, metrics)
        self._frame_metrics.append(metrics)
        if len(self._frame_metrics) < len(self._frames):
            self._log = self._next_log()

    def finish(self, estimate: Estimate) -> None:
        """Write the result, its figure and its metrics."""
        if estimate.finished:
            self._bar.reach(1.0)
        scores = self._scores(estimate)
        figures = {name: scores[name] for name in ("rmse", "ssim") if scores.get(name) is not None}
        self._bar.close()
        for warning in estimate.warnings:
            self._console.warn(warning)
        result = replace(Result.of(estimate), warnings=tuple(self._console.warnings))
        result.save(self._folder / output_folder.RESULT)
        for suffix in check_exports(self._config["export"]):
            export(result, self._folder / output_folder.exported(suffix), self._bmode)
        self._draw(result)
        metrics = self._metrics(result) | scores
        metrics |= _means(result, self._outlines, metrics)
        if self._outlines and result.fit == "tomography":
            metrics["notes"].append(LEFT_OUT)
        if self._frames:
            metrics["frames"] = self._frame_metrics
        else:
            metrics["frame"] = Options.parse(self._config["data"]).frame or 0
        for warning in metrics["warnings"]:
            self._console.warn(warning)
        output_folder.write_metrics(self._folder, metrics)
        self._log.complete(estimate)
        self._log.summarise(_settings(self._config), figures | {"misfit": estimate.misfit})
        self._console.say(_summary(metrics))
        if result.finished and (failure := metrics.get("outline", {}).get("failure")):
            raise InputError(f"{failure}. The maps are kept: add another outline to resume={self._folder}")

    def _metrics(self, result: Result) -> dict[str, Any]:
        metrics = {
            "seconds": round(self._console.seconds, 1),
            "peak_memory_gb": round(_peak_memory() / 1e9, 3),
            "misfit": float(result.misfit),
            "finished": result.finished,
            "warnings": list(result.warnings),
            "notes": list(result.notes),
            "fit": result.fit,
            "background_speed": result.background_speed,
        }
        if focus := result.focus:
            metrics |= {"coherence": focus.coherence, "coherence_1540": focus.plain_coherence}
            metrics |= {"coherence_gain": focus.coherence / focus.plain_coherence, "pulse_delay": focus.pulse_delay}
            metrics |= {"lens_thickness": focus.lens_thickness, "motion": focus.motion}
        return metrics

    def finish_early(self, error: BaseException) -> None:
        """Write the last good maps, if there are any and there is room, as an unfinished result."""
        kept = error.result if isinstance(error, PriorError) else None
        latest = kept if isinstance(kept, Estimate) else self._latest
        self._bar.close()
        if latest is not None and not is_disk_full(error):
            with suppress(OSError):  # it must not hide the error that ended the run
                self.finish(replace(latest, finished=False))
                self._console.say(
                    f"The last good maps are in {output_folder.RESULT}. Continue with resume={self._folder}"
                )

    def _save_config(self) -> None:
        """A resumed run's, once a step shows that the checkpoint has accepted any changed settings."""
        if not self._config_is_saved:
            output_folder.write_config(self._folder, self._config)
            self._config_is_saved = True

    def _next_log(self) -> TensorBoardLog:
        # TensorBoard and matplotlib load slowly, so bad input is refused before they do.
        from fwi_torch.app.tensorboard_log import TensorBoardLog

        run = f"frame_{self._frames[len(self._frame_metrics)]}" if self._frames else ""
        return TensorBoardLog(self._folder / output_folder.TENSORBOARD / run, self._truth)

    def _scores(self, maps: Estimate) -> dict[str, Any]:
        return {} if self._truth is None else score(maps.grid, maps.speed, maps.attenuation, self._truth)

    def _draw(self, result: Result) -> None:
        from matplotlib.figure import Figure

        from fwi_torch.app.figure import draw_result

        # The metrics report whatever the outline's means warn of.
        with atomic_write(self._folder / output_folder.PICTURE) as file, caught_warnings():
            figure = draw_result(Figure(), result, self._truth, self._bmode, on_the_maps(result, self._outlines))
            figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 1})


def _means(result: Result, outlines: Mapping[int, Outline], metrics: dict[str, Any]) -> dict[str, Any]:
    """The metrics' `outline`, and their `warnings` with the outline's added."""
    if not outlines:
        return {}
    outline, messages = outline_metrics(result, outlines)
    return {"outline": outline, "warnings": list(dict.fromkeys([*metrics["warnings"], *messages]))}


def _settings(config: Config) -> dict[str, Any]:
    """Every key that is set, under its dotted name, as a number or as text."""
    given = {key: value for key, value in flattened(config).items() if value is not None}
    return {key: value if isinstance(value, int | float) else str(value) for key, value in given.items()}


def _summary(metrics: dict[str, Any]) -> str:
    state = "Finished" if metrics["finished"] else "Stopped"
    lines = [f"{state} after {metrics['seconds']:g} s with a misfit of {metrics['misfit']:.3f}"]
    if "rmse" in metrics:
        ssim = "" if metrics["ssim"] is None else f", SSIM {metrics['ssim']:g}"
        lines.append(f"RMSE {metrics['rmse']:g} m/s{ssim}")
    for label, target in enumerate(metrics.get("targets", []), 1):
        lines.append(f"Target {label}: {target['speed']:.1f} m/s, truly {target['true_speed']:.1f}")
    if "coherence" in metrics:
        lines.append(f"Coherence {metrics['coherence']:.3f}, against {metrics['coherence_1540']:.3f} at 1540 m/s")
    if inside := metrics.get("outline"):
        lines += [
            f"Frame {own['frame']}: {described(own['outline'])}"
            for own in metrics.get("frames", [])
            if "outline" in own
        ]
        lines += [f"Label {own['label']}: {described(own)}" for own in inside.get("labels", [])]
        lines.append(f"Inside the outline: {described(inside)}")
    lines += [f"note: {note}" for note in metrics["notes"]]
    return "\n".join(lines)


def _peak_memory() -> int:
    """This process's largest resident size so far, in bytes."""
    memory = psutil.Process().memory_info()
    if sys.platform == "win32":
        return memory.peak_wset
    # Linux's getrusage starts from the parent's peak, so it serves only where this line is missing, as under gVisor.
    with suppress(OSError, IndexError):
        return 1024 * int(re.findall(rb"VmHWM:\s*(\d+)", PROCESS_STATUS.read_bytes())[0])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return max(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, memory.rss)
