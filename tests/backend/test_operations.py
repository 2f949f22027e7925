from frameworks import SIONNA

from sionna_milac.backend import numpy_ops


def test_the_framework_has_every_operation_that_numpy_has():
    imported = {"Any", "Callable", "lru_cache", "np", "warnings"}
    names = {name for name in vars(numpy_ops) if not name.startswith("_")} - imported
    assert names - set(vars(SIONNA.xp)) == set()
