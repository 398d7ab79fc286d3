# Databricks notebook source
# MAGIC %md
# MAGIC # The paper's tables
# MAGIC Chen and Paschalidis' records are private, so this makes their tables for a **simulated** cohort.
# MAGIC Install rxspark's wheel on the compute first, without the `spark` extra.

# COMMAND ----------

dbutils.widgets.text("schema", "main.rxspark_demo", "Where to write")
dbutils.widgets.text("visits", "12016", "Simulated visits")
dbutils.widgets.text("repetitions", "5", "Splits into training and test")
schema = dbutils.widgets.get("schema")

# COMMAND ----------

import rxspark
from rxspark.cli import main

main(["simulate", "--visits", dbutils.widgets.get("visits"), "--output", schema, "--overwrite"])
config = {
    "output": schema,
    "columns": {
        "visit_id": "visit_id",
        "patient_id": "patient_id",
        "current_treatment": "current_treatment",
        "current_outcome": "hba1c",
        "features": ["age", "sex", "race", "bmi", "creatinine", "glucose", "systolic_bp", "hematocrit"],
    },
    "evaluation": {"repetitions": dbutils.widgets.get("repetitions")},
}
evaluation = rxspark.evaluate(spark.table(f"{schema}.visits"), config)

# COMMAND ----------

# MAGIC %md Each policy's gain: `imputed` is the paper's estimate, and `doubly_robust` the one to trust.

# COMMAND ----------

display(evaluation.tables["evaluation"].pivot(index="policy", columns="estimator", values="gain").reset_index())

# COMMAND ----------

# MAGIC %md How well each model predicts the outcome, and RLAD's heaviest weights.

# COMMAND ----------

display(evaluation.tables["predictor_scores"].pivot(index="predictor", columns="metric", values="mean").reset_index())
weights = evaluation.tables["importance"]
display(weights[weights["treatment"].isna()].sort_values("coefficient", key=abs, ascending=False).head(20))

# COMMAND ----------

displayHTML(evaluation.html)
