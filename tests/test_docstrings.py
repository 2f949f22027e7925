"""Each public function, class and layer has an example, and it runs."""

import doctest
import io

import pytest

import sionna_milac as sm
from sionna_milac import layers
from sionna_milac.channels import files

PUBLIC = {
    name: getattr(module, name)
    for module in (sm, layers, files)
    for name in module.__all__
    if callable(getattr(module, name))
} | {"Link": sm.Link}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(PUBLIC), name, None, None)
    report = io.StringIO()
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test, out=report.write)
    assert attempted > 0
    assert failed == 0, report.getvalue()
