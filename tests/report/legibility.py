"""Measures whether a drawn figure can be read."""

from itertools import combinations
from unittest.mock import patch

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text


def drawn_texts(figure):
    """Each text that drawing the figure really puts on it, with its box."""
    canvas, boxes, draw = FigureCanvasAgg(figure), {}, Text.draw

    def recorded(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            boxes[text] = Text.get_window_extent(text, renderer).padded(-0.5)

    with patch.object(Text, "draw", recorded):
        canvas.draw()
    return boxes


def faults(figure, least_share=0.3):
    """Texts that are cut off, tiny or on top of each other, and axes that are squeezed."""
    boxes, whole = drawn_texts(figure), figure.bbox
    found = [
        f"{text.get_text()!r} is cut off or tiny"
        for text, box in boxes.items()
        if (box.min < whole.min).any() or (box.max > whole.max).any() or text.get_size() < 7
    ]
    found += [
        f"{one.get_text()!r} covers {other.get_text()!r}"
        for one, other in combinations(boxes, 2)
        if boxes[one].overlaps(boxes[other])
    ]
    for ax in figure.axes:
        share = len(figure.axes) * (ax.bbox.size / whole.size).prod()
        if share < least_share:
            found.append(f"{ax.get_title('left')!r} has only {share:.0%} of its room")
    return found
