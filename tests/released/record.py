"""Describe what users can rely on, in whichever tmdbench is on the path.

Each `COMMIT.json` is this description of that commit. Never record one from later code:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:tests/support python tests/released/record.py > COMMIT.json
"""

import ast
import contextlib
import inspect
import json
import re
import tempfile
from collections import defaultdict
from pathlib import Path

import typer.main

import experiments
import reconstruction
import simulator
from simulator import strategies

from helpers import tmdbench

try:
    from experiments.cli.app import app
except ModuleNotFoundError:  # at 901b072, `cli` is a single module
    from experiments.cli import app

PACKAGES = (reconstruction, simulator, experiments)
OPERATORS = ("__add__", "__radd__", "__rshift__", "__getitem__", "__iter__", "__len__", "__call__")
FILES = {
    "sweep.toml": 'setup = "paper-4"\nrepeats = 10\n[grid]\npulses = [1e4]\n'
    '"detectors.dead_time_ns" = [50]\n[[cases]]\nname = "laser"',
    "study.toml": 'setup = "paper-4"\npulses = 1e4\n[search]\nbins = [4, 64]\n'
    "[safe_loop]\nrecovery_ns = [5]",
}
RUNS = (
    "simulate paper-4 --pulses 1e5 --seed 1 --set source.mean_photons=0.1 --out a.h5",
    "simulate paper-4 --pulses 1e5 --seed 2 --set source.mean_photons=0.3 --out b.h5",
    "simulate paper-4 --pulses 1e5 --seed 3 --out c.h5",
    "simulate paper-4 --pulses 1e4 --seed 1 --json",
    "predict paper-4 --set detectors.afterpulse_probability=0.01 --json",
    "inspect c.h5 --json",
    "calibrate a.h5 b.h5 c.h5 --order 1 --json",
    "calibrate a.h5 b.h5 c.h5 --model bins --out device.toml --json",
    "analyze c.h5 --device device.toml --fit --json",
    "sweep sweep.toml --out sweep --jobs 1 --json",
    "design study.toml --out study --jobs 1 --json",
    "paper --pulses 1e4 --json",
)
TABLES = ("sweep/results.csv", "study/designs.csv")
STORED = Path(__file__).parents[1] / "stored"
EIGHT_WINDOWS = " ".join(f"--bin {c}:{t - 1}:{t + 1}" for c in (1, 2) for t in (20, 120, 220, 320))
READINGS = {  # stored files, with the options that leave nothing about their bins to be guessed
    "v1/tags.h5": "",
    "v1/tags.csv": "--bin 1:19:21 --bin 1:119:121 --bin 2:19:21 --bin 2:119:121",
    "150090c/laser.ptu": EIGHT_WINDOWS,
    "150090c/pairs.ptu": "--bin 1:29:31 --bin 1:229:231 --bin 2:129:131 --herald 3:19:21",
    "150090c/counters.csv": "",
    "150090c/patterns.csv": "--detectors 2",
}


def public():
    """Every public object, by its full name."""
    return {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in PACKAGES
        for name in package.__all__
    } | {
        f"{strategies.__name__}.{name}": function
        for name, function in vars(strategies).items()
        if inspect.isfunction(function) and not name.startswith("_")
    }


def members(cls):
    """What our own code gives a class and its instances. An instance's attribute has None."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith(tuple(package.__name__ for package in PACKAGES)):
            names |= {*vars(base), *inspect.get_annotations(base)}
            if inspect.isfunction(init := vars(base).get("__init__")):
                with contextlib.suppress(OSError):  # that of a dataclass has no source
                    names |= set(re.findall(r"\bself\.(\w+)", inspect.getsource(init)))
    return {
        name: getattr(cls, name, None)
        for name in sorted(names)
        if name in OPERATORS or not name.startswith(("_", "model_"))
    }


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def names():
    """For a class its members, with () after a method; for a constant its value or its entries."""
    found = {}
    for name, thing in public().items():
        if inspect.isclass(thing):
            found[name] = [key + "()" * is_method(member) for key, member in members(thing).items()]
            if issubclass(thing, Exception):
                found[name] += [f"is a {base.__name__}" for base in thing.__mro__[1:-3]]
        elif not callable(thing):
            found[name] = [thing] if isinstance(thing, float) else list(thing)
    return found


def with_default(name, default):
    """A default that is no plain literal is written as `...`."""
    with contextlib.suppress(ValueError, SyntaxError):
        ast.literal_eval(repr(default))
        return f"{name}={default!r}"
    return f"{name}=..."


def parameters(function):
    """As in a definition, without annotations: ["a", "b=1", "*", "c=None", "**keys"]."""
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        word = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        word += name + "/" * (parameter.kind is parameter.POSITIONAL_ONLY)
        is_required = parameter.default is parameter.empty
        words.append(word if is_required else with_default(word, parameter.default))
    return words


def signatures():
    found = {}
    for name, thing in public().items():
        if callable(thing):
            with contextlib.suppress(ValueError):  # an exception with the built-in constructor
                found[name] = parameters(thing)
        if inspect.isclass(thing):
            methods = {key: member for key, member in members(thing).items() if is_method(member)}
            found |= {f"{name}.{key}": parameters(method) for key, method in methods.items()}
    return found


def flags():
    """Each command, written like a signature. What can be repeated is followed by an ellipsis."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        words = {"argument": [], "option": []}
        for parameter in command.params:
            default = str(d) if isinstance(d := parameter.default, Path) else d
            for word in (*parameter.opts, *parameter.secondary_opts):
                word += "..." * (parameter.multiple or parameter.nargs < 0)
                words[parameter.param_type_name].append(
                    word if parameter.required else with_default(word, default)
                )
        found[name] = [*words["argument"], "*", *words["option"]]
    return found


def keys():
    kinds = (simulator.Setup, experiments.Sweep, experiments.Study, reconstruction.Device)
    return {kind.__name__: kind.keys_known() for kind in kinds}


def key_paths(value, path=""):
    """(path, key) for each key of a JSON document. The entries of a list share one path."""
    if isinstance(value, list):
        for entry in value:
            yield from key_paths(entry, f"{path}[]")
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield path, key
            yield from key_paths(entry, f"{path}.{key}")


def outputs():
    """Run the commands. Gives the keys of their JSON, and the columns of their tables."""
    found = defaultdict(dict)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, text in FILES.items():
            Path(name).write_text(text)
        for line in RUNS:
            outcome = tmdbench(line)
            assert outcome.status == 0, (line, outcome.err)
            if "--json" in line:
                command = line.split()[0] + " --model bins" * ("--model bins" in line)
                for path, key in key_paths(outcome.json):
                    found[f"{command} {path or '.'}"][key] = None
        columns = {name: Path(name).read_text().splitlines()[0].split(",") for name in TABLES}
    return {"json": {path: list(keys) for path, keys in found.items()}, "columns": columns}


def values():
    """What the stored files hold: their counts, their g2 and, for tags, their period."""
    found = {}
    for name, options in READINGS.items():
        result = tmdbench(f"analyze --json {options}", STORED / name).measurement
        found[name] = {key: result[key] for key in ("bins", "pulses", "click_counts")}
        found[name] |= {"pattern_counts": result["pattern_counts"], "g2": result["g2"]["value"]}
        if reconstruction.file_format(STORED / name) != "counts":
            seen = tmdbench("inspect --json", STORED / name).json
            found[name]["period_ns"] = seen["period_ns"]
            found[name]["tags"] = [channel["tags"] for channel in seen["channels"].values()]
    return found


def main():
    sections = {"names": names(), "signatures": signatures(), "flags": flags(), "keys": keys()}
    sections |= outputs() | {"values": values()}
    blocks = (
        f' "{title}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in section.items())
        + "\n }"
        for title, section in sections.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")


if __name__ == "__main__":
    main()
