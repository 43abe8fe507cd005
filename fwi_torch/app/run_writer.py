"""Everything that rank 0 shows and writes during an inversion, and at its end."""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import Config
from fwi_torch.app.console import Console
from fwi_torch.errors import PriorError
from fwi_torch.io.atomic import atomic_write
from fwi_torch.medium import Medium
from fwi_torch.metrics import score
from fwi_torch.outline import Outline
from fwi_torch.recording.bmode import BMode
from fwi_torch.result import Result
from fwi_torch.stage import Estimate, StepReport

LEFT_OUT = "The error leaves out the probe's pitch: each 1% of error in it moves a speed by about 17 m/s"


class RunWriter:
    """Logs each step, and keeps the latest maps, so that a run which is cut short still leaves a result."""

    def __init__(
        self,
        folder: Path,
        config: Config,
        console: Console,
        truth: Medium | None,
        bmode: BMode | None,
        outline: Outline | None = None,
    ) -> None:
        # TensorBoard and matplotlib load slowly, so bad input is refused before they do.
        from fwi_torch.app.tensorboard_log import TensorBoardLog

        self._folder, self._config, self._console = folder, config, console
        self._truth, self._bmode, self._outline = truth, bmode, outline
        self._log = TensorBoardLog(folder / output_folder.TENSORBOARD, truth)
        self._bar = console.progress("Inverting")
        self._latest: Estimate | None = None

    def record(self, report: StepReport) -> None:
        """The inversion's callback."""
        is_first = self._latest is None
        self._latest = report.current
        if is_first and self._config["resume"] is not None:
            # Only now has the checkpoint accepted any changed settings.
            output_folder.write_config(self._folder, self._config)
        scores = self._scores(report.current)
        self._log.record(report, scores)
        rmse = f", RMSE {scores['rmse']:.1f} m/s" if scores else ""
        self._bar.reach(report.progress, f"step {report.step}, misfit {report.current.misfit:.3f}{rmse}")

    def finish(self, estimate: Estimate) -> None:
        """Write the result, its figure and its metrics."""
        if estimate.finished:
            self._bar.reach(1.0)
        scores = self._scores(estimate)
        figures = {name: scores[name] for name in ("rmse", "ssim") if scores.get(name) is not None}
        self._log.summarise(_settings(self._config), figures | {"misfit": estimate.misfit})
        self._close()
        for warning in estimate.warnings:
            self._console.warn(warning)
        result = replace(Result.of(estimate), warnings=tuple(self._console.warnings))
        result.save(self._folder / output_folder.RESULT)
        self._draw(result)
        inside = result.mean_speed(self._outline)._asdict() if self._outline else None  # it may warn
        metrics = {
            "seconds": round(self._console.seconds, 1),
            "peak_memory_gb": round(_peak_memory() / 1e9, 3),
            "misfit": float(result.misfit),
            "finished": result.finished,
            "warnings": list(self._console.warnings),
            "notes": list(result.notes),
            "fit": result.fit,
            "background_speed": result.background_speed,
            **scores,
        }
        if focus := result.focus:
            metrics |= {"coherence": focus.coherence, "coherence_1540": focus.plain_coherence}
            metrics |= {"coherence_gain": focus.coherence / focus.plain_coherence, "pulse_delay": focus.pulse_delay}
            metrics |= {"lens_thickness": focus.lens_thickness, "motion": focus.motion}
        if inside:
            metrics["outline"] = inside | ({"note": LEFT_OUT} if result.fit == "tomography" else {})
        output_folder.write_metrics(self._folder, metrics)
        self._console.say(_summary(metrics))

    def finish_early(self, error: BaseException) -> None:
        """Write the last good maps, if there are any, as an unfinished result."""
        kept = error.result if isinstance(error, PriorError) else None
        latest = kept if isinstance(kept, Estimate) else self._latest
        if latest is None:
            self._close()
            return
        self.finish(replace(latest, finished=False))
        self._console.say(f"The last good maps are in {output_folder.RESULT}. Continue with resume={self._folder}")

    def _close(self) -> None:
        self._bar.close()
        self._log.close()

    def _scores(self, maps: Estimate) -> dict[str, Any]:
        return {} if self._truth is None else score(maps.grid, maps.speed, maps.attenuation, self._truth)

    def _draw(self, result: Result) -> None:
        from matplotlib.figure import Figure

        from fwi_torch.app.figure import draw_result

        with atomic_write(self._folder / output_folder.PICTURE) as file:
            figure = draw_result(Figure(), result, self._truth, self._bmode)
            figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 1})


def _settings(config: Config, prefix: str = "") -> dict[str, Any]:
    """Every key that is set, under its dotted name, as a number or as text."""
    found: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            found |= _settings(value, f"{prefix}{key}.")
        elif value is not None:
            found[f"{prefix}{key}"] = value if isinstance(value, int | float) else str(value)
    return found


def _summary(metrics: dict[str, Any]) -> str:
    state = "Finished" if metrics["finished"] else "Stopped"
    lines = [f"note: {note}" for note in metrics["notes"]]
    lines += [f"{state} after {metrics['seconds']:g} s with a misfit of {metrics['misfit']:.3f}"]
    if "rmse" in metrics:
        ssim = "" if metrics["ssim"] is None else f", SSIM {metrics['ssim']:g}"
        lines.append(f"RMSE {metrics['rmse']:g} m/s{ssim}")
    for label, target in enumerate(metrics.get("targets", []), 1):
        lines.append(f"Target {label}: {target['speed']:.1f} m/s, truly {target['true_speed']:.1f}")
    if "coherence" in metrics:
        lines.append(f"Coherence {metrics['coherence']:.3f}, against {metrics['coherence_1540']:.3f} at 1540 m/s")
    if inside := metrics.get("outline"):
        error = "" if inside["error"] is None else f" ± {inside['error']:.1f}"
        lines.append(f"Inside the outline: {inside['speed']:.1f}{error} m/s")
        lines += [inside["note"]] if "note" in inside else []
    return "\n".join(lines)


def _peak_memory() -> int:
    """This process's largest resident size so far, in bytes."""
    if sys.platform == "linux":
        # Not getrusage, whose figure on Linux starts from that of the parent process.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
