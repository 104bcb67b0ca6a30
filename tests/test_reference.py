"""The generated pages of the manual, and the examples in the public docstrings."""

import doctest
import inspect

import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.schema.tables import StudySpec
from scripts import reference

PUBLIC = [getattr(module, name) for module in (jaxplatoon, synthesis) for name in module.__all__]
WITH_EXAMPLES = [each for each in PUBLIC if ">>>" in (each.__doc__ or "")]


def test_the_reference_is_what_the_code_gives():
    stored = {path.name: path.read_text("utf-8") for path in reference.FOLDER.iterdir()}
    assert stored == reference.pages(), "run `python -m scripts.reference`"


def test_the_reference_has_every_table():
    tables = {name for name in StudySpec.model_json_schema()["$defs"] if "Changes" not in name}
    assert tables <= {table.__name__ for table in reference.TABLES.values()}


def test_every_public_name_has_a_docstring_and_every_function_an_example():
    assert all(each.__doc__ for each in PUBLIC)
    assert {each.__name__ for each in PUBLIC if not inspect.isclass(each)} <= {
        each.__name__ for each in WITH_EXAMPLES
    }


@pytest.mark.slow
@pytest.mark.parametrize("public", WITH_EXAMPLES, ids=lambda each: each.__name__)
def test_example(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jaxplatoon": jaxplatoon, "synthesis": synthesis}
    test = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
