import itertools
import os

import pytest
from hypothesis import settings

from ergostep.storage.tables import Tables
from tests import inline

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=200
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_key(cache):
    """The key that signs machine code is not the developer's."""
    os.environ["XDG_CACHE_HOME"] = str(cache.with_name("home"))


@pytest.fixture(scope="session")
def cache(tmp_path_factory, worker_id):
    """One kernel cache for all workers."""
    base = tmp_path_factory.getbasetemp()
    return (base if worker_id == "master" else base.parent) / "kernels"


@pytest.fixture
def tables_of(tmp_path, cache):
    """Runs a study's stages in this process. The first lands in results/study."""
    names = itertools.chain(["study"], map(str, itertools.count()))

    def run(settings, *, simulate=True):
        study, folder = inline.study_of(settings, tmp_path), tmp_path / "results" / next(names)
        inline.solve(study, folder)
        if simulate:
            inline.estimate(study, folder, cache)
        return Tables(folder)

    return run
