"""Colour cameras."""
