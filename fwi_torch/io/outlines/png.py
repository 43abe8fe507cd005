"""Masks as paint programs and labelling tools save them: one grey level, palette entry or colour for each region."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import PngImagePlugin
from scipy import ndimage

from fwi_torch.analysis.outline import Outline
from fwi_torch.errors import InputError
from fwi_torch.io.outlines.labels import check_count, check_pixels, outlines_by_label

DIMMEST = 32  # of 255; nobody paints darker than this, so such levels are labels as they stand
WHITES = (255, 65535)  # a mask in black and white has the label 1
FLAT_SHARE = 0.3  # of a paint's pixels, at least, lie in patches of 3 × 3
FEWEST_BLENDS = 3  # shades, which even the coarsest smoothing of an edge leaves
ALIKE = 0.15  # of the brightest paint; a shade this near to a commoner one is its feathered rim
WIDEST_EDGE = 0.05  # of the picture's longer side


def read_png(path: Path) -> dict[int, Outline]:
    """The outlines of a mask. Grey levels and palette entries keep their numbers, and colours are counted from 1."""
    # `Image.open` would warn of, or refuse, a large picture in its own words.
    with PngImagePlugin.PngImageFile(path) as image:
        check_pixels(image.size)
        entries = np.asarray(image) if image.mode == "P" else None
        shades = _shades(np.asarray(image) if image.mode.startswith("I") else np.asarray(image.convert("RGBA")))
    is_grey = shades.shape[-1] == 1
    if entries is not None and (shades == shades[0, 0]).all():  # a script has left the palette blank
        return outlines_by_label(entries, None)
    if is_grey and shades.max() < DIMMEST:
        return outlines_by_label(shades[..., 0], None)

    codes = shades @ 256 ** np.arange(shades.shape[-1])[::-1]
    _, firsts, index = np.unique(codes, return_index=True, return_inverse=True)
    colours, index = shades.reshape(-1, shades.shape[-1])[firsts].astype(float), index.reshape(codes.shape)
    outside = _background(index, colours)
    index = _without_blends(index, colours, outside)
    paints = [paint for paint in np.unique(index)[::-1] if paint != outside]
    check_count(len(paints))

    labels = list(range(1, len(paints) + 1))
    if is_grey and not colours[outside].any() and (len(paints) > 1 or colours[paints[0], 0] not in WHITES):
        labels = [int(colours[paint, 0]) for paint in paints]
    elif not is_grey and entries is not None and entries.flat[firsts[outside]] == 0:
        labels = [int(entries.flat[firsts[paint]]) for paint in paints]
    return {label: Outline(index == paint) for label, paint in zip(labels, paints, strict=True)}


def _shades(pixels: np.ndarray) -> np.ndarray:
    """Whole numbers (rows, columns, channels) that are all 0 where it is transparent. Grey has one channel."""
    if pixels.ndim == 2:
        return pixels[..., None].astype(np.int64)
    colour, alpha = pixels[..., :3].astype(np.int64), pixels[..., 3:].astype(np.int64)
    if alpha.min() < 255:
        return np.concatenate([colour * alpha // 255, alpha], -1)
    return colour[..., :1] if (colour == colour[..., :1]).all() else colour


def _background(index: np.ndarray, colours: np.ndarray) -> int:
    """Which colour is outside: black or transparent if there is any, and else the commonest on the border."""
    border = np.concatenate([index[0], index[-1], index[:, 0], index[:, -1]])
    if colours[0].any():
        return int(np.bincount(border).argmax())
    if border.all() and len(set(border)) == 1:
        raise InputError("it is black inside a painted border, so either may be meant; make the outside black")
    return 0


def _without_blends(index: np.ndarray, colours: np.ndarray, outside: int) -> np.ndarray:
    """Give each pixel of a smoothed edge to the nearest region or to the outside, whichever it is more like."""
    is_flat = ndimage.binary_dilation(
        ndimage.maximum_filter(index, 3) == ndimage.minimum_filter(index, 3), np.ones((3, 3))
    )
    counts, flat_counts = np.bincount(index.ravel()), np.bincount(index[is_flat], minlength=len(colours))
    is_paint = flat_counts >= FLAT_SHARE * counts
    is_paint[outside] = True
    if (~is_paint).sum() < FEWEST_BLENDS:
        return index

    strengths = np.linalg.norm(colours - colours[outside], axis=1)
    paints = [outside]
    for paint in sorted(np.flatnonzero(is_paint), key=lambda paint: -flat_counts[paint]):
        if np.linalg.norm(colours[paints] - colours[paint], axis=1).min() > ALIKE * strengths.max():
            paints.append(int(paint))
            check_count(len(paints) - 1)
    is_solid = is_flat & np.isin(index, paints[1:])
    distances, nearest = ndimage.distance_transform_edt(~is_solid, return_indices=True)
    is_stray = (distances > max(3, WIDEST_EDGE * max(index.shape))) & (strengths[index] > ALIKE * strengths.max())
    if not is_solid.any() or is_stray.any():
        raise InputError(
            "it holds lines or an image, not only filled regions; fill each region with one colour, on a layer of "
            "its own, and save that layer alone"
        )
    region = index[tuple(nearest)]
    return np.where(np.linalg.norm(colours[index] - colours[region], axis=-1) < strengths[index], region, outside)
