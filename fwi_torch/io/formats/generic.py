"""Channel data in any other layout, described by the keys. See `configs/data/generic.yaml`."""

from __future__ import annotations

import math

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group, Node, Variable
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, count_frames, read_samples, samples_shape


def read_generic(root: Group, options: Options) -> Scan | None:
    """The samples alone: the header comes from the keys. None unless `data.axes` is set."""
    if options.axes is None:
        return None
    node = _largest_array(root) if options.samples is None else root.find(options.samples)
    if node is None:
        raise InputError(f"data.samples is {options.samples}, but the file holds {root.listing()}; name one of those")
    axes = list(options.axes)
    # MATLAB drops trailing axes of length one.
    while len(axes) > len(samples_shape(node)) and axes[-1] in ("frame", "transmit"):
        axes.pop()
    return Scan("generic", read_samples(node, axes, options.frame), frame_count=count_frames(node, axes))


def _largest_array(root: Group) -> Node:
    arrays = [node for node in root if isinstance(node, Variable) or (node.is_list and not node.groups())]
    if not arrays:
        raise InputError(
            f"the file has no array at its top, only {root.listing()}; set data.samples to a path in those"
        )
    return max(arrays, key=lambda node: math.prod(samples_shape(node)))
