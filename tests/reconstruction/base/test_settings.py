from pathlib import Path

import pytest

import experiments
from experiments.design.study import load_study
from experiments.sweeps.grid import load_sweep

EXAMPLES = sorted((Path(experiments.__file__).parent / "examples").glob("*.toml"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_sweeps_and_studies_read_back_as_they_were_written(tmp_path, example):
    load = load_study if "[search]" in example.read_text("utf-8") else load_sweep
    (path := tmp_path / "written.toml").write_text(load(example).to_toml(), "utf-8")
    assert load(path) == load(example)
