"""The command line's arguments and options, each with its help."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

SetupName = Annotated[
    str, Argument(metavar="SETUP", help="A TOML file, or a preset: paper-4, paper-8, spatial-4.")
]
Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="Time-tag files or tables of counts.")
]
Changes = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setup key, as in detectors.dead_time_ns=150. Repeatable.",
    ),
]
Pulses = Annotated[float, Option(metavar="M", help="Number of laser pulses, such as 1e7.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
ReportFile = Annotated[
    Path | None, Option("--report", metavar="FILE", help="Also write a self-contained HTML report.")
]
Folder = Annotated[
    Path, Option("--out", metavar="DIR", help="Folder for report.html, figures and tables.")
]
Jobs = Annotated[
    int | None, Option(metavar="J", help="Worker processes. Default: one for each core.")
]
Alpha = Annotated[
    float, Option(metavar="P", help="The verdict's false-alarm rate; 0.00135 is one-sided 3 sigma.")
]
Fit = Annotated[bool, Option("--fit", help="Add the likelihood reconstruction, with bounds.")]

KnownSetup = Annotated[
    str | None,
    Option(
        "--setup",
        metavar="SETUP",
        help="Take the bins, guard and detector from a setup file or preset.",
    ),
]
Windows = Annotated[
    list[str] | None,
    Option(
        "--bin",
        metavar="CHANNEL:START_NS:STOP_NS",
        help="One bin's window after the sync. Repeatable. Default: found from the peaks.",
    ),
]
SyncChannel = Annotated[
    int | None, Option(metavar="CHANNEL", help="The channel of the laser's sync. Default: 0.")
]
Period = Annotated[
    float | None,
    Option(metavar="NS", help="The laser's period, where the sync is divided or absent."),
]
Guard = Annotated[
    float | None,
    Option(
        metavar="NS",
        help=(
            "How long a detector needs to be fully alive again. Default: from the setup, or else "
            "from the tags."
        ),
    ),
]
Format = Annotated[
    str | None,
    Option(
        "--format",
        metavar="NAME",
        help="csv, hdf5, ptu, swabian, qutag, qutag-text or counts. Default: by content.",
    ),
]
Bins = Annotated[int | None, Option(metavar="N", help="Number of bins of a table of counts.")]
DetectorCount = Annotated[
    int | None,
    Option(
        "--detectors",
        metavar="D",
        help="Number of detectors that share the bins of a pattern table.",
    ),
]
