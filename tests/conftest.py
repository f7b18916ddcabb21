import gc
import os

import pytest
from hypothesis import settings

gc.set_threshold(50_000)  # As the command does: importing and compiling make many lasting objects.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # Before xdist reads the groups
def pytest_collection_modifyitems(items):
    """Each file stays on one worker, with its fixtures and kernels.

    The long files of `system` come first. The mathematics' short files come last, where they fill
    the workers evenly.
    """
    ranks = {"system": 0, "rarecore": 2}
    items.sort(key=lambda item: ranks.get(_folder(item), 1))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.stem))


def _folder(item):
    return item.nodeid.split("/")[1]


@pytest.fixture(autouse=True, scope="session")
def _own_prefect_home(tmp_path_factory):
    """Keep the tests away from the user's Prefect profile, database and server."""
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect"))


@pytest.fixture(autouse=True, scope="session")
def _less_overhead():
    """Spare work that no test can observe.

    This process keeps its BLAS threads, so a run that failed to limit them would still differ from
    a worker's. The commands that the tests start still force their files to the disk.
    """
    import scipy.linalg  # noqa: F401 (each BLAS reads the variable as it is loaded)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "1")  # A new process's idle threads spin at first.
        patch.setattr(os, "fsync", lambda _: None)  # The smallest study makes 200 such calls.
        yield


@pytest.fixture(scope="session")
def scheduler():
    from pipelines.cluster.start import local_cluster

    with local_cluster(2) as address:
        yield address


@pytest.fixture(scope="module")
def s3():
    """A bucket on a local S3 server, with the environment that leads to it and nowhere else."""
    import fsspec
    from servers import Process, answers, free_port
    from studies import SECRET

    url = f"http://127.0.0.1:{(port := free_port())}"
    env = {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "test-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
    }
    with (
        Process("moto_server", "-H", "127.0.0.1", "-p", port) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in env.items():
            patch.setenv(name, value)
        server.until(lambda: answers(url))
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        fsspec.filesystem("s3").mkdir("results")
        yield "s3://results"
