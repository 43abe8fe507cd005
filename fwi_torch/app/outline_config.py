"""The `outline.*` keys, turned into outlines by label."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import asdict, dataclass

from fwi_torch.analysis.outline import Outline
from fwi_torch.app.configuration import Config
from fwi_torch.errors import InputError
from fwi_torch.io.outline_file import load_outlines
from fwi_torch.phantoms import from_mapping

KINDS = {"path": "a mask", "polygon": "a polygon"} | dict.fromkeys(("centre", "radius", "rotation"), "an ellipse")


@dataclass(frozen=True)
class EllipseKeys:
    """The `outline.*` keys of an ellipse."""

    centre: tuple[float, ...]
    radius: float | tuple[float, ...]
    rotation: float = 0.0


def build_outlines(keys: Config) -> dict[int, Outline]:
    """A file gives its own labels. An ellipse or a polygon has label 1."""
    given = {key: value for key, value in keys.items() if value is not None}
    if len(kinds := {KINDS[key]: key for key in given}) > 1:
        one, other, *_ = kinds.items()
        raise InputError(f"outline.{one[1]} gives {one[0]}, and outline.{other[1]} {other[0]}; give one of the two")
    if "path" in given:
        try:
            return load_outlines(str(given["path"]))
        except InputError as error:
            raise InputError(f"outline.path: {error}") from error
    if "polygon" in given:
        return {1: Outline.polygon(given["polygon"])}
    return {1: Outline.ellipse(**asdict(from_mapping(EllipseKeys, given, "outline")))} if given else {}


def superseded_keys(given: Collection[str]) -> list[str]:
    """The `outline.*` keys that these dotted keys replace, because they describe another kind of outline."""
    kinds = {KINDS[name] for name in KINDS if f"outline.{name}" in given}
    return [f"outline.{name}" for name, kind in KINDS.items() if kinds and kind not in kinds]
