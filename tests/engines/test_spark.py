"""On two executors in processes of their own."""

import os
import shutil
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.clusters import PARTS, dying_once, files_in, write_parts
from tests.formats.parquet.checks import assert_same_structure
from tests.manual import examples, run_examples, write_export
from tests.nests import LEAVES, NAMED, nests, taken_apart
from tests.support import ROOT, delicate, events, long_table, orders, rows_plan, tabwm

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    if not shutil.which("java"):
        pytest.skip("Spark needs Java 17 or later")
    pyspark = pytest.importorskip("pyspark.sql", reason="Spark needs the extra tabwm-fast[spark]")
    folder = tmp_path_factory.mktemp("spark")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_HOME", os.path.dirname(pyspark.__path__[0]))
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(ROOT))
        for name in ("SPARK_LOCAL_IP", "SPARK_LOCAL_HOSTNAME"):
            patch.setenv(name, "127.0.0.1")
        settings = {
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.host": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.warehouse.dir": str(folder),
            # Far less than the rows below, so that collecting them would fail.
            "spark.driver.maxResultSize": "4m",
        }
        builder = pyspark.SparkSession.builder.master("local-cluster[2,1,1024]")
        session = builder.config(map=settings).getOrCreate()
        yield session
        session.stop()


def test_the_same_values_as_arrow_with_no_shuffle(spark, key, tmp_path):
    table = orders().rename_columns({"price": "unit.`price`"})
    pq.write_table(table, tmp_path / "in.parquet", 500)
    frame = spark.read.parquet(str(tmp_path / "in.parquet"))
    plan = tw.fit(frame.repartition(3))
    assert plan.columns == tw.fit(table).columns
    marked = tw.embed(frame, key, plan)
    assert marked.schema == frame.schema
    assert "Exchange" not in marked._jdf.queryExecution().executedPlan().toString()
    assert marked.toArrow().sort_by("id").equals(tw.embed(table, key, plan))
    with pytest.raises(tw.TabwmError, match="'score'"):
        tw.embed(frame.drop("score"), key, plan)


def test_nested_floats(spark, key, tmp_path):
    pq.write_table(table := nests(600).drop(["tags"]), tmp_path / "in.parquet")
    frame = spark.read.parquet(str(tmp_path / "in.parquet"))
    marked = tw.embed(frame, key, plan := tw.fit(frame, NAMED))
    assert marked.schema == frame.schema
    assert taken_apart(marked.toArrow().sort_by("id")) == taken_apart(tw.embed(table, key, plan))
    assert {c.name for c in tw.detect(marked, key).columns if c.log10_p < -50} == set(LEAVES)


def test_bound_columns_ticks_and_times(spark, key, tmp_path):
    pq.write_table(table := delicate(), tmp_path / "in.parquet")
    frame = spark.read.parquet(str(tmp_path / "in.parquet")).repartition(3)
    marked = tw.embed(frame, key)
    assert marked.toArrow().sort_by("id").equals(tw.embed(table, key))
    assert tw.detect(marked.select("low"), key).detected


def test_series_bands_and_codes(spark, key, tmp_path):
    pq.write_table(table := long_table(), tmp_path / "in.parquet")
    marked = tw.embed(spark.read.parquet(str(tmp_path / "in.parquet")), key)
    assert marked.toArrow().equals(tw.embed(table, key))


@pytest.mark.parametrize("options", [{}, {"columns": ["at", "kind"]}, {"drop_rows": True}])
def test_the_rows_scheme(spark, key, tmp_path, options):
    table = events(20_000)
    table = table.set_column(1, "at", table["at"].cast(pa.timestamp("us", "UTC")))
    pq.write_table(table, tmp_path / "in.parquet")
    frame = spark.read.parquet(str(tmp_path / "in.parquet"))
    plan, local = rows_plan(frame, **options), rows_plan(table, **options)
    assert (plan.columns, plan.row_rules) == (local.columns, local.row_rules)
    marked = tw.embed(frame.repartition(3), key.for_recipient("b"), plan)
    expected = tw.embed(table, key.for_recipient("b"), plan)
    assert marked.schema == frame.schema
    assert marked.toArrow().sort_by("event_id").to_pylist() == expected.to_pylist()
    assert tw.trace(marked, key, ["a", "b"], plan) == tw.trace(expected, key, ["a", "b"], plan)
    renamed = marked.toDF(*"abcdef")
    assert [each.recipient for each in tw.trace(renamed, key, ["a", "b"], plan)] == ["b"]


def test_detection_adds_the_partitions_tallies_and_collects_no_rows(spark, key):
    frame = spark.range(0, 2_000_000, 1, 4).selectExpr("randn(1) AS x")
    marked = tw.embed(frame, key.for_recipient("b"))
    (accused,) = tw.trace(marked, key, ["a", "b"])
    assert (accused.recipient, accused.columns[0].cells) == ("b", 2_000_000)
    assert not tw.detect(frame, key.for_recipient("b"), tw.fit(frame)).detected
    executors = spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() - 1
    assert executors == 2


def test_a_dataset_that_spark_wrote(spark, here, key):
    columns = [
        "id",
        "id % 2 AS half",
        "timestamp_seconds(1.6e9 + id) AS placed",
        "cast(rand(1) * 1e5 AS decimal(9, 2)) AS small",
        "cast(rand(2) * 1e7 AS decimal(18, 4)) AS medium",
        "cast(rand(3) * 1e6 - 5e5 AS decimal(30, 6)) AS large",
        "if(id % 9 = 0, NULL, randn(4)) AS score",
        "named_struct('a', rand(5), 'b', array(id, 2)) AS nested",
        "map('k', rand(6)) AS lookup",
    ]
    frame = spark.range(0, 6000, 1, 2).selectExpr(*columns)
    spark.conf.set("spark.sql.parquet.outputTimestampType", "INT96")
    frame.write.partitionBy("half").option("parquet.bloom.filter.enabled", "true").parquet(
        str(here / "in")
    )
    report = tabwm("embed", "in", "out", "--key", "owner.key", "--json").json
    names = [column["name"] for column in report["columns"]]
    assert names == ["small", "medium", "large", "score"]
    for source in (here / "in").rglob("*.parquet"):
        assert "int96" in str(pq.read_metadata(source).schema)
        assert_same_structure(source, here / "out" / source.relative_to(here / "in"), names)
    before, after = (spark.read.parquet(str(here / name)) for name in ("in", "out"))
    expected = tw.embed(before.toArrow().sort_by("id"), key, tw.fit("in"))
    assert after.toArrow().sort_by("id").equals(expected)
    # parquet-java prunes by statistics, dictionaries, page indexes and Bloom filters.
    row = expected.slice(4321, 1).to_pylist()[0]
    for name in ("id", *names):
        assert after.where(after[name] == row[name]).count() == expected[name].to_pylist().count(
            row[name]
        )
    assert isinstance(expected["placed"].type, pa.TimestampType)


def test_only_the_marked_columns_leave_the_jvm(spark, key):
    frame = spark.range(0, 2000, 1, 2).selectExpr(
        "id",
        "make_interval(1, 2, 0, 3, 4, 5, id % 60) AS calendar",
        "make_ym_interval(1, id % 12) AS months",
        "parse_json('{\"a\": 1.5}') AS anything",
        "if(id % 7 = 0, double('nan'), randn(1)) AS score",
        "if(id % 9 = 0, NULL, randn(2)) AS margin",
    )
    frame = frame.withMetadata("margin", {"comment": "kept"})
    marked = tw.embed(frame, key, plan := tw.fit(frame))
    assert marked.schema == frame.schema
    texts = ["id", *(f"string({name})" for name in ("calendar", "months", "anything"))]
    assert marked.selectExpr(*texts).collect() == frame.selectExpr(*texts).collect()
    before, after = (each.select("score", "margin").toArrow() for each in (frame, marked))
    assert repr(after.to_pydict()) == repr(tw.embed(before, key, plan).to_pydict())


def test_spark_without_functions_on_arrow_arrays(spark, key, monkeypatch):
    monkeypatch.delattr("pyspark.sql.functions.arrow_udf")
    frame = spark.range(0, 2000, 1, 2).selectExpr("id", "randn(1) AS x")
    assert tw.embed(frame, key).toArrow().equals(tw.embed(frame.toArrow(), key))


def test_a_streams_folder_gives_only_what_it_has_committed(spark, here, key):
    pq.write_table(orders(), here / "in.parquet")
    schema = spark.read.parquet(str(here / "in.parquet")).schema
    stream = spark.readStream.schema(schema).parquet(str(here / "*.parquet")).writeStream
    stream = stream.option("checkpointLocation", str(here / "state")).trigger(availableNow=True)
    stream.start(str(here / "the sink")).awaitTermination()
    pq.write_table(orders(), here / "the sink" / "part-00001-failed.parquet")
    report = tw.embed_file("the sink", "out", key)
    assert spark.read.parquet(str(here / "out")).count() == report.rows == 3000
    assert "part-00001-failed.parquet" in report.warnings[0]
    tabwm("embed", "in.parquet", "the sink/x", "--key", "owner.key").assert_refused("streaming")


def test_the_manuals_examples(spark, here):
    chosen = [
        example for example in examples("docs/guides/clusters.md") if example.section == "Spark"
    ]
    write_export()
    run_examples(chosen, {"spark": spark, "folder": here})


def test_files_are_marked_by_tasks_though_a_worker_is_killed(spark, key, here):
    write_parts("in")
    local = tw.embed_file("in", "local", key)
    report = tw.embed_file("in", "out", key, filesystem=dying_once(here), executor=spark)
    assert (here / "died").exists()
    assert files_in("out") == files_in("local")
    assert (report.rows, report.columns) == (local.rows, local.columns)
    os.remove(f"out/{PARTS[1]}")
    assert tw.embed_file("in", "out", key, resume=True, executor=spark).files == 1
    assert files_in("out") == files_in("local")
