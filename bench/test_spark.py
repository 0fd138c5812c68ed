"""The rate of one Spark core, for the cost of a very large export."""

import os
import sys

import pytest

import tabwm_fast as tw
from bench.data import workload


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


@pytest.mark.parametrize("name", ["embed", "copy"])
def test_spark(benchmark, spark, scratch, key, name):
    frame = spark.read.parquet(str(workload("mixed")))
    frame = tw.embed(frame, key, tw.fit(workload("mixed"))) if name == "embed" else frame
    frame.limit(100_000).write.mode("overwrite").parquet(str(scratch / "warm"))
    benchmark.pedantic(frame.write.mode("overwrite").parquet, (str(scratch / "spark"),))
