from itertools import count

import pytest

from tests.controller.rig import Rig


@pytest.fixture
def make_rig(tmp_path):
    rigs, numbers = [], count()

    def make(network, **settings):
        folder = tmp_path / str(next(numbers))
        folder.mkdir()
        rigs.append(Rig(folder, network, **settings))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.core.close()
