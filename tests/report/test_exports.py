import csv
import json

import numpy as np
import pytest

from synthesis.report.core.exports import write_csv, write_json, write_npz


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "a", {"a": np.array([1, np.inf]), "b": (np.float32("nan"), np.True_)})
    read = json.loads((tmp_path / "a").read_text(), parse_constant=pytest.fail)
    assert read == {"a": [1, None], "b": [None, True]}


def test_csv_holds_no_formula_and_keeps_every_digit(tmp_path):
    rows = [["@SUM(A1)", -0.1 - 0.2], ["\t+1", np.nan], ['a,"b"\nc', np.float64(-1e-300)]]
    write_csv(tmp_path / "a", ["=1+1", "-x"], rows)
    with (tmp_path / "a").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=1+1", "'-x"],
            ["'@SUM(A1)", "-0.30000000000000004"],
            ["'\t+1", ""],
            ['a,"b"\nc', "-1e-300"],
        ]


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    def rows():
        yield [1.0]
        raise KeyboardInterrupt

    (tmp_path / "a").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_csv(tmp_path / "a", ["x"], rows())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle"):
        write_npz(tmp_path / "a", {"x": np.array([{}])})
    assert not list(tmp_path.iterdir())
