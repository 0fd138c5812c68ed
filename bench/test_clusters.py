"""The rate of one core under each executor and in Spark's frames, for the cost of an export."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pytest

import tabwm_fast as tw
from bench.data import workload
from tabwm_fast.speed.timing import remove

EXECUTORS = {"pool": "a process pool", "dask": "Dask", "spark": "Spark"}


@pytest.fixture(scope="module")
def spark():
    sql = pytest.importorskip("pyspark.sql", reason="Spark needs the extra `spark`, and Java")
    os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.driver.memory": "4g",
    }
    session = sql.SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        yield executor


@pytest.fixture
def dask(scratch):
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, local_directory=scratch, **local) as client:
        yield client.get_executor()


@pytest.mark.parametrize("name", EXECUTORS)
def test_executor(request, beside, scratch, key, name):
    source, target = workload("8 files"), scratch / "tasks"
    embed = partial(tw.embed_file, source, target, key, tw.fit(source), threads=1)
    clear = partial(remove, target)
    beside(partial(embed, executor=request.getfixturevalue(name)), embed, 5, clear, clear)
    clear()


@pytest.mark.parametrize("name", ["embed", "copy"])
def test_frames(benchmark, spark, scratch, key, name):
    frame = spark.read.parquet(str(source := workload("8 files")))
    frame = tw.embed(frame, key, tw.fit(source)) if name == "embed" else frame
    frame.limit(100_000).write.mode("overwrite").parquet(str(scratch / "warm"))
    benchmark.pedantic(frame.write.mode("overwrite").parquet, (str(scratch / "spark"),))
