"""What a run writes, and the ways to read it."""

MARKUP = "</script><img src=x onerror=alert(1)>"
#: The given positions of the run `awkward`: its variable first, and last one off the frame.
NAMES = [MARKUP, "=HYPERLINK(1)", "#é {a}; $_$", "@outside"]
ZERO_POINTS = {"R": 25.0, "V": 24.0}
