"""A job outgrows one machine: worker processes write to one volume in buckets, all at once."""

import os

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from tests.real import Volume
from tests.s3.server import ENVIRONMENT, Server

BUCKETS = ["one", "two", "three"]
WORKERS = 4


def become_a_machine(folder, dask_worker):
    for variable in ("XDG_STATE_HOME", "XDG_CACHE_HOME"):
        os.environ[variable] = f"{folder}/worker {dask_worker.name}/{variable}"


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    volume = Volume(tmp_path_factory.mktemp("dask"))
    with Server(volume.folder / "server", BUCKETS) as server, pytest.MonkeyPatch.context() as patch:
        for variable, value in ENVIRONMENT.items():
            patch.setenv(variable, value)
        volume.config.write_text("".join(map(server.config, BUCKETS)))
        volume.run("init", volume.config)
        yield volume


@pytest.fixture(scope="module")
def client(volume):
    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=volume.folder / "dask",
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(become_a_machine, str(volume.folder))
        yield client


def test_four_workers_write_a_dataset_and_an_array_and_read_them_back(volume, client):
    options, generator = {"config": str(volume.config)}, np.random.default_rng(1)
    table = pd.DataFrame({"key": np.arange(80_000), "value": generator.random(80_000)})
    array = generator.random((800, 600))

    frame = dask.dataframe.from_pandas(table, npartitions=2 * WORKERS)
    frame.to_parquet("keyless://job/table", storage_options=options)
    chunked = dask.array.from_array(array, chunks=(200, 300))
    chunked.to_zarr("keyless://job/array.zarr", storage_options=options)
    assert len(list(volume.folder.glob("worker */XDG_STATE_HOME/keylessfs"))) == WORKERS

    read = dask.dataframe.read_parquet("keyless://job/table", storage_options=options)
    pd.testing.assert_frame_equal(read.compute().sort_index(), table)
    stored = dask.array.from_zarr("keyless://job/array.zarr", storage_options=options)
    np.testing.assert_array_equal(stored.compute(), array)
    volume.run("fsck", volume.config)
