"""Simulated tags go to a file through the writers that stand beside each format's reader."""

from reconstruction.files.tag_output import write_tags

__all__ = ["write_tags"]
