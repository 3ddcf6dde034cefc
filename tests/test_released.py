"""What a release offers may be added to, but never removed or changed."""

import ast
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import reconstruction

FOLDER = Path(__file__).parent / "released"
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
FIRST = RELEASES["901b072"]
record = SimpleNamespace(**runpy.run_path(str(FOLDER / "record.py")))


def removed(released, present):
    return [f"{entry} is gone" for entry in released if entry not in present]


def moved(released, present):
    return [] if present[: len(released)] == released else [f"must begin with {released}"]


def parsed(words):
    """The positional parameters in their order, and each parameter's default as text."""
    defaults = dict(word.partition("=")[::2] for word in words)
    stars = [at for at, name in enumerate(defaults) if name.startswith("*")]
    positional = list(defaults)[: stars[0] + 1 if stars else None]
    defaults.pop("*", None)
    return [name for name in positional if name != "*" and name[:2] != "**"], defaults


def broken_calls(released, present):
    (old_order, old), (new_order, new) = parsed(released), parsed(present)
    faults = removed(old, new) + moved(old_order, new_order)
    for name, default in new.items():
        if name == "format_version":  # it rises with the format, and older numbers are accepted
            continue
        before = old.get(name)
        if not default and before != "" and not name.startswith("*"):
            faults.append(f"{name} must be optional")
        elif before and before != "..." and ast.literal_eval(before) != ast.literal_eval(default):
            faults.append(f"{name} defaults to {default}, not {before}")
        if name in old and name in new_order and name not in old_order:
            faults.append(f"{name} is no longer keyword-only")
    return faults


def changed(released, present):
    """Counts must be equal, and other numbers may differ by rounding."""
    return [
        f"{key} is {present.get(key)}, not {value}"
        for key, value in released.items()
        if present.get(key) != pytest.approx(value, rel=1e-12)
    ]


def faults(release, section, present, compare=removed):
    return removed(release[section], present) + [
        f"{name}: {fault}"
        for name, released in release[section].items()
        if name in present
        for fault in compare(released, present[name])
    ]


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


def test_names_and_members(release):
    assert faults(release, "names", record.names()) == []


def test_functions_and_their_parameters(release):
    assert faults(release, "signatures", record.signatures(), broken_calls) == []


def test_commands_and_their_flags(release):
    assert faults(release, "flags", record.flags(), broken_calls) == []


def test_the_keys_of_settings_files(release):
    assert faults(release, "keys", record.keys()) == []


def test_json_keys_and_leading_columns():
    outputs = record.outputs()  # it runs every command, so one test takes all releases
    for release in RELEASES.values():
        assert faults(release, "json", outputs["json"]) == []
        assert faults(release, "columns", outputs["columns"], moved) == []


def test_the_values_of_stored_files():
    present = record.values()
    for release in RELEASES.values():
        assert "values" not in release or faults(release, "values", present, changed) == []


def test_a_changed_value_is_seen():
    assert changed({"counts": [10**6, 2], "g2": 1.0}, {"counts": [10**6 + 1, 2], "g2": 1.0}) == [
        "counts is [1000001, 2], not [1000000, 2]"
    ]


def test_a_removed_name_and_a_removed_method_are_seen(monkeypatch):
    monkeypatch.setattr(reconstruction, "__all__", set(reconstruction.__all__) - {"Bin"})
    monkeypatch.delattr(reconstruction.ClickCounts, "from_histogram")
    assert faults(FIRST, "names", record.names()) == [
        "reconstruction.Bin is gone",
        "reconstruction.ClickCounts: from_histogram() is gone",
    ]


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (lambda a, b=1, more=0, *, c=2.0, most=None, **keys: 0, None),
        (lambda a=0, b=1, *, c=2: 0, None),
        (lambda a, renamed=1, *, c=2: 0, "b is gone"),
        (lambda a, more=0, b=1, *, c=2: 0, "must begin with ['a', 'b']"),
        (lambda a, *, b=1, c=2: 0, "must begin with ['a', 'b']"),
        (lambda a, /, b=1, *, c=2: 0, "a is gone"),
        (lambda a, b=1, c=2: 0, "c is no longer keyword-only"),
        (lambda a, b=3, *, c=2: 0, "b defaults to 3, not 1"),
        (lambda a, b, *, c=2: 0, "b must be optional"),
        (lambda a, b=1, *, c=2, more: 0, "more must be optional"),
    ],
)
def test_parameters_may_only_be_added(later, fault):
    found = broken_calls(["a", "b=1", "*", "c=2"], record.parameters(later))
    assert found[:1] == ([fault] if fault else [])


def test_a_dropped_json_key_is_seen_and_a_new_one_allowed():
    later = FIRST["json"] | {"analyze .measurements[].verdict": ["new", "result", "reason"]}
    assert faults(FIRST, "json", later) == [
        "analyze .measurements[].verdict: p_value is gone",
        "analyze .measurements[].verdict: assumes is gone",
    ]


def test_columns_may_be_added_at_the_end_only():
    tables = FIRST["columns"].items()
    assert not faults(FIRST, "columns", {name: [*old, "new"] for name, old in tables}, moved)
    assert len(faults(FIRST, "columns", {name: ["new", *old] for name, old in tables}, moved)) == 2
