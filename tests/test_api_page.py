"""docs/api.md is the docstrings of the public names, and those are complete and true."""

import doctest
import inspect
import re

import pytest

import sweeps
from docs import build_api


def test_the_page_is_up_to_date_and_has_every_public_name():
    assert sorted(" ".join(build_api.GROUPS.values()).split()) == sorted(sweeps.__all__)
    assert build_api.PAGE.read_text("utf-8") == build_api.page(), "Run python docs/build_api.py"


@pytest.mark.parametrize("name", sweeps.__all__)
def test_a_docstring_describes_each_argument_and_its_example_holds(name, tmp_path, monkeypatch):
    public = getattr(sweeps, name)
    text = inspect.getdoc(public)
    if not inspect.isclass(public):
        arguments = re.search(r"(?s)Args:\n(.*?)\n\n", text)[1]
        described = re.findall(r"(?m)^    \**(\w+):", arguments)
        assert described == list(inspect.signature(public).parameters)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"sweeps": sweeps}, name, None, 0)
    assert example.examples and not doctest.DocTestRunner().run(example).failed
