"""Artificial frames, for the demo, the validation and the tests.

Nothing here uses the core, so the truth that it gives is independent of what it tests.
"""
