"""Tests of long campaigns. As a package, it can have a conftest.py of its own."""
