"""Where a figure's maps and profiles go, in inches from the top left.

The page takes its size from the maps' proportions, so that they fill it. An automatic layout would leave gaps round
maps of a fixed aspect, and double the time to draw.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

WIDEST, HIGHEST = 14.0, 9.5
SLIDE = 1.6  # the width over the height that the page should come near
LEFT, TOP, BOTTOM = 0.75, 0.35, 0.55  # room for labels and titles
BAR_ROOM = 0.95  # right of each map, for its colour bar
ROW_GAP = 0.1
SMALLEST_MAP, NARROWEST_MAP = 2.3, 1.6  # its longer side, and its width; the page grows to keep them
PROFILE_HEIGHT = 1.7  # of a row of their own
SMALLEST_PROFILE = (2.0, 0.8)
MISFIT = 1.0  # the cost of an empty cell or a cramped profile, against the logarithm of the page's proportions


class Box(NamedTuple):
    """A rectangle on the page."""

    left: float
    top: float
    width: float
    height: float


@dataclass(frozen=True)
class Page:
    """Equal maps in rows of `columns`. The profiles fill what is left of the last row, or take a row of their own."""

    width: float
    height: float
    columns: int
    maps: list[Box]
    profiles: list[Box]


def lay_out(maps: int, aspect: float, profiles: int) -> Page:
    """The page most like a slide for so many maps, whose height is `aspect` times their width, and profiles."""
    if not maps:
        row = Box(0, 0, WIDEST, TOP + 2 * PROFILE_HEIGHT + BOTTOM)
        return Page(row.width, row.height, 1, [], _split(row, profiles))
    pages = (_page(maps, aspect, profiles, columns) for columns in range(1, maps + profiles + 1))
    return min(pages, key=_cost)


def _page(maps: int, aspect: float, profiles: int, columns: int) -> Page:
    rows, spare = math.ceil(maps / columns), -maps % columns
    own_row = TOP + PROFILE_HEIGHT + BOTTOM if profiles and not spare else 0.0
    # Maps above the profiles label their own axis.
    last_gap = BOTTOM if spare and rows > 1 else 0.0
    labels = rows * TOP + (rows - 1) * ROW_GAP + last_gap + BOTTOM
    width = min((WIDEST - LEFT) / columns - BAR_ROOM, (HIGHEST - labels - own_row) / rows / aspect)
    width = max(width, SMALLEST_MAP / max(aspect, 1), NARROWEST_MAP)
    height, pitch = width * aspect, width + BAR_ROOM
    tops = [TOP + row * (height + ROW_GAP + TOP) + last_gap * (row == rows - 1) for row in range(rows)]
    boxes = [Box(LEFT + index % columns * pitch, tops[index // columns], width, height) for index in range(maps)]
    right, bottom = LEFT + columns * pitch, labels + rows * height
    if spare:
        rest = Box(right - spare * pitch, tops[-1] - TOP, spare * pitch, TOP + height + BOTTOM)
    else:
        rest = Box(0, bottom, right, own_row)
    return Page(right, bottom + own_row, columns, boxes, _split(rest, profiles))


def _split(room: Box, count: int) -> list[Box]:
    """The axes of profiles that stand side by side or above each other, whichever leaves them less cramped."""
    if not count:
        return []
    across = [room._replace(left=room.left + n * room.width / count, width=room.width / count) for n in range(count)]
    down = [room._replace(top=room.top + n * room.height / count, height=room.height / count) for n in range(count)]
    choices = (
        [Box(left + LEFT, top + TOP, width - LEFT - 0.2, height - TOP - BOTTOM) for left, top, width, height in cells]
        for cells in (across, down)
    )
    return max(choices, key=lambda boxes: _roominess(boxes[0]))


def _roominess(profile: Box) -> float:
    return min(profile.width / SMALLEST_PROFILE[0], profile.height / SMALLEST_PROFILE[1])


def _cost(page: Page) -> float:
    spare = -len(page.maps) % page.columns
    # Profiles may take no more of a row than two cells, or else the maps are needlessly small.
    misfits = max(spare - 2, 0) + (_roominess(page.profiles[0]) < 1) * 2 if page.profiles else spare
    return abs(math.log(page.width / page.height / SLIDE)) + MISFIT * (misfits + (page.width > WIDEST + 0.01))
