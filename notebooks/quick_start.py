# Databricks notebook source
# MAGIC %md
# MAGIC # rxspark: a quick start
# MAGIC Fits a model to a **simulated** diabetes cohort, prescribes, and explains one prescription.
# MAGIC Install rxspark's wheel on the compute first, without the `spark` extra.

# COMMAND ----------

dbutils.widgets.text("schema", "main.rxspark_demo", "Where to write")
dbutils.widgets.text("visits", "8000", "Simulated visits")
schema = dbutils.widgets.get("schema")

# COMMAND ----------

import rxspark
from rxspark.cli import main

main(["simulate", "--visits", dbutils.widgets.get("visits"), "--output", schema, "--overwrite"])
visits = spark.table(f"{schema}.visits")
display(visits.limit(10))

# COMMAND ----------

# MAGIC %md For your own table, change the columns. List only features that are known before the treatment is chosen.

# COMMAND ----------

config = {
    "output": schema,  # serverless compute cannot cache, and keeps scratch tables here instead
    "columns": {
        "visit_id": "visit_id",
        "patient_id": "patient_id",
        "current_treatment": "current_treatment",
        "current_outcome": "hba1c",
        "features": ["age", "sex", "bmi", "creatinine", "glucose"],
    },
    "model": {"predictor": "pooled"},
    "policy": {"switch": "confident", "rules": [{"when": "creatinine > 1.5", "forbid": ["oral"]}]},  # not advice
}
model = rxspark.fit(visits, config)
result = model.prescribe(visits)
display(result.prescriptions.groupBy("current_treatment", "recommended_treatment", "reason").count())

# COMMAND ----------

print(result.explain("synthetic-v00000007"))

# COMMAND ----------

model.save(schema)
result.save(schema)
display(spark.table(f"{schema}.runs"))
