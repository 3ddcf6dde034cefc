"""The command line's arguments and options, each with its help."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class FigureFormat(StrEnum):
    PDF = "pdf"
    SVG = "svg"
    PNG = "png"


# for several commands
SetupName = Annotated[
    str,
    Argument(
        metavar="SETUP",
        help="A TOML file, or a preset: paper-4, paper-8, spatial-4, quantum-dot, "
        "down-conversion, storage-loop.",
    ),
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
Tolerances = Annotated[
    list[str] | None,
    Option(
        "--tolerance",
        metavar="KEY=SIGMA",
        help="The uncertainty of a setup key, as in detectors.efficiency=0.02. Repeatable.",
    ),
]
Pulses = Annotated[float, Option(metavar="M", help="Number of laser pulses, such as 1e7.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
ReportFile = Annotated[
    Path | None, Option("--report", metavar="FILE", help="Also write a self-contained HTML report.")
]
FigureFormats = Annotated[
    list[FigureFormat] | None,
    Option(
        "--figures",
        metavar="pdf|svg|png",
        help="Also save the report's figures in this format. Repeatable.",
    ),
]
Details = Annotated[
    bool,
    Option("--details", help="Also print the witnesses, every check and note, and the methods."),
]
CsvFile = Annotated[
    Path | None,
    Option("--csv", metavar="FILE", help="Also write the distributions, with a row for each n."),
]
SummaryCsvFile = Annotated[
    Path | None,
    Option(
        "--summary-csv",
        metavar="FILE",
        help="Also write the verdict, g2 and the other figures, with a row for each measurement.",
    ),
]
Folder = Annotated[
    Path, Option("--out", metavar="DIR", help="Folder for report.html, figures and tables.")
]
Jobs = Annotated[
    int | None, Option(metavar="J", help="Worker processes. Default: one for each core.")
]
Cores = Annotated[
    int | None,
    Option(
        "--jobs",
        metavar="J",
        help="Cores for one run. The result is the same for any J. Default: all, up to eight.",
    ),
]
Alpha = Annotated[
    float, Option(metavar="P", help="The verdict's false-alarm rate; 0.00135 is one-sided 3 sigma.")
]
Fit = Annotated[bool, Option("--fit", help="Add the likelihood reconstruction, with bounds.")]

# how files are read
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
Heralds = Annotated[
    list[str] | None,
    Option(
        "--herald",
        metavar="CHANNEL[:START_NS:STOP_NS]",
        help="A channel or window of the second arm. Repeatable. Only the pulses in which that "
        "arm clicked are then analysed.",
    ),
]
HeraldClicks = Annotated[
    int | None, Option(metavar="K", help="Only the pulses with exactly K clicks on the herald.")
]
SyncChannel = Annotated[
    str | None,
    Option(
        metavar="CHANNEL",
        help="The channel of the laser's sync, or none if it was not recorded. Default: found "
        "from the tags.",
    ),
]
PickEvery = Annotated[
    int | None,
    Option(
        metavar="K", help="The light comes with every Kth sync. Default: found where it is plain."
    ),
]
PlanFile = Annotated[
    Path | None,
    Option("--plan", metavar="FILE", help="Count by a stored plan, and look for nothing."),
]
PlanOut = Annotated[
    Path | None,
    Option("--save-plan", metavar="FILE", help="Write the plan by which the tags are counted."),
]
Tick = Annotated[float | None, Option(metavar="PS", help="The unit of a text file's times.")]
Pool = Annotated[bool, Option("--pool", help="Add the files' counts, as one measurement.")]
Period = Annotated[
    float | None,
    Option(
        metavar="NS",
        help="The laser's period, where the sync is divided or absent. Default: found.",
    ),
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
        help="csv, hdf5, ptu, swabian, qutag, qutag-text, mcs6a, numpy or counts. Default: by "
        "content.",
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

# paper and simulate
StatePulses = Annotated[float, Option(metavar="M", help="Pulses for each of the 22 states.")]
Seed = Annotated[int, Option(metavar="S", help="Seed of all randomness.")]
FreshSeed = Annotated[
    int | None, Option(metavar="S", help="Default: a fresh seed, which is printed.")
]
TagsOut = Annotated[
    Path | None,
    Option(metavar="FILE", help="Write the tags as .csv, .h5, .ptu or .dump (Swabian)."),
]

# inspect and analyze
TagFile = Annotated[Path, Argument(metavar="FILE", help="A time-tag file.")]
Efficiency = Annotated[
    float | None, Option(metavar="ETA", help="Total efficiency, such as 0.6, for loss removal.")
]
EfficiencyError = Annotated[float, Option(metavar="SIGMA", help="Its standard deviation.")]
ControlFile = Annotated[
    Path | None,
    Option("--control", metavar="FILE", help="A run of laser light down the same path."),
]
HeraldCrosstalk = Annotated[
    float | None,
    Option(
        metavar="X",
        help="The largest share of the signal's clicks that may fire the herald. Default: from "
        "the control, or else 0.05.",
    ),
]
Delays = Annotated[
    str | None,
    Option(
        metavar="RANGE_NS[:BIN_NS]",
        help="Add the coincidence histogram, over this range on each side of zero. A report and "
        "steady light get it unasked.",
    ),
]
Normalise = Annotated[
    str, Option(metavar="chance|side-peaks", help="What that histogram is divided by.")
]
SeriesAxis = Annotated[
    str | None,
    Option(
        "--x",
        metavar="NAME=V1,V2,...",
        help="A number for each file, such as the pump power, as the axis of a series.",
    ),
]
DeviceFile = Annotated[
    Path | None,
    Option("--device", metavar="DEVICE", help="A device file from calibrate --model bins."),
]
TrustSetup = Annotated[
    bool,
    Option(
        "--trust-setup",
        help="Let a setup or device that no laser data vouch for certify in device_verdict.",
    ),
]

# calibrate
Model = Annotated[
    str,
    Option(metavar="response|bins", help="The paper's response curve, or each bin's efficiency."),
]
Order = Annotated[int, Option(metavar="K", help="Order of the response curve; 1 is linear.")]
MaxMeanPhotons = Annotated[
    float | None,
    Option(
        metavar="X",
        help=(
            "Trust the power meter up to here. Above, the response model leaves points out and "
            "the bins model (default 1) fits their intensity."
        ),
    ),
]
MeanPhotons = Annotated[
    list[str] | None,
    Option(metavar="X", help="Each file's mean photon number: repeat it, or separate by commas."),
]
Power = Annotated[
    list[str] | None,
    Option(metavar="P", help="Instead: the power meter's reading, once or for each file."),
]
Attenuation = Annotated[
    list[str] | None,
    Option(metavar="L", help="All attenuation after the meter, once or for each file."),
]
Wavelength = Annotated[float | None, Option(metavar="NM", help="Needed with --power-w.")]
RepetitionRate = Annotated[
    float | None,
    Option(metavar="HZ", help="Used with --power-w. Default: from the first file's sync."),
]
DeviceOut = Annotated[
    Path | None, Option(metavar="DEVICE", help="Write the bins model as a device file.")
]
TwinOut = Annotated[
    Path | None, Option(metavar="FILE", help="Write a setup that simulates the device.")
]

# compare
SetupNames = Annotated[
    list[str], Argument(metavar="SETUP...", help="TOML files or presets, in the table's order.")
]
RelativeError = Annotated[
    float,
    Option(metavar="E", help="The dynamic range is where the mean is measured this well."),
]

# sweep, design and example
SweepName = Annotated[
    str,
    Argument(
        metavar="SWEEP",
        help="A sweep file, or one of quick, atlas, stress, traps, blind-spots, two-arms, league.",
    ),
]
HuntName = Annotated[
    str, Argument(metavar="SWEEP", help="A sweep file with a table of ranges, or all-effects.")
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on a Dask cluster, as in tcp://127.0.0.1:8786."),
]
OverBudget = Annotated[
    bool, Option("--over-budget", help="Go ahead with more than 1e10 photons as tags.")
]
StudyName = Annotated[
    str,
    Argument(
        metavar="STUDY",
        help="A study file, or a shipped one: four-or-eight, shortest-loop, tree-or-loop, data-sheet.",
    ),
]
ExampleName = Annotated[
    str,
    Argument(
        metavar="NAME",
        help=(
            "paper-4, paper-8, spatial-4, quantum-dot, down-conversion, storage-loop, "
            "quick, atlas, stress, traps, blind-spots, two-arms, league, all-effects, "
            "four-or-eight, shortest-loop, tree-or-loop or data-sheet."
        ),
    ),
]
