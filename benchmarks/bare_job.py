"""The least that a Spark job with Python and Delta can do: bare_job.py INPUT OUTPUT FOLDER_OF_DELTA_JARS."""

import os
import sys

from pyspark.sql import SparkSession

visits, output, jars = sys.argv[1:]
os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
conf = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.driver.extraClassPath": f"{jars}/*",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": "4",
    "spark.databricks.delta.snapshotPartitions": "1",
}
with SparkSession.builder.master("local[*]").config(map=conf).getOrCreate() as spark:
    groups = spark.read.parquet(visits).groupBy("treatment")
    firsts = groups.applyInPandas(lambda rows: rows[["treatment"]].head(1), "treatment string")
    firsts.write.format("delta").save(output)
