# From a warehouse's OMOP tables to nightly prescriptions. databricks.yml and conf/airflow_dag.py run this.
cohort:
  source: main.omop  # a schema, a folder or a URI
  definition: diabetes  # it also gives the columns and the features
input: main.rx.visits  # `cohort` writes this table, and the other commands read it
output: main.rx

model:
  predictor: pooled

policy:
  mode: deterministic  # each night's visit is a new one, so a random draw would change from night to night
  switch: confident
  support: true
  rules: []  # contraindications: see docs/guide/contraindications.md

drift:
  action: fail  # nobody reads a warning at night
