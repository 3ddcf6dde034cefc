import sys
from unittest import mock

import pytest

from experiments.measurements.reading import with_file_name
from reconstruction.counting.survey import COMMAND


@pytest.mark.parametrize(
    ("platform", "name", "typed"),
    [
        ("linux", "my run.ptu", "'my run.ptu'"),
        ("win32", r"C:\data\run-1.ptu", r"C:\data\run-1.ptu"),
        ("win32", r"C:\my data\run.ptu", r'"C:\my data\run.ptu"'),
        ("win32", "R&D's(1).ptu", '"R&D\'s(1).ptu"'),
    ],
)
def test_a_name_is_quoted_for_the_systems_shell(platform, name, typed):
    with mock.patch.object(sys, "platform", platform):
        assert with_file_name([COMMAND], name) == (f"tmdbench analyze {typed}",)
