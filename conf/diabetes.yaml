# Type 2 diabetes: which of four regimens lowers HbA1c most.
# The rule, target, least gain and costs are illustrations, and not clinical advice.
# For synthetic visits with these columns: rxspark simulate --cohort diabetes --output out/diabetes
input: ../out/diabetes/visits  # CSV, Parquet or Delta path, or a catalog table
output: ../out/diabetes/results  # a folder or URI, or catalog.schema
seed: 0

columns:
  visit_id: visit_id
  patient_id: patient_id  # keeps a patient's own visits from being her neighbours
  treatment: treatment  # prescribed at the visit
  current_treatment: current_treatment  # taken before it
  current_outcome: hba1c  # %, always a feature too
  future_outcome: future_outcome  # empty for visits whose outcome is still to come
  features: [
    age, sex, race, systolic_bp, diastolic_bp, bmi, pulse,
    calcium, carbon_dioxide, chloride, potassium, sodium, creatinine, urea_nitrogen, glucose,
    hematocrit, hemoglobin, leukocytes, platelets, mean_corpuscular_volume, "dx_*",
  ]

outcome:
  better: lower

model:
  predictor: pooled  # all treatments share one prognosis; rlad_knn is the paper's
  solver: interior_point  # or cvxpy, the slow reference
  penalty: auto  # r
  neighbors: auto  # K
  subsamples: 100  # Algorithm 1's refits
  subsample_fraction: 0.9

policy:
  mode: randomized  # or deterministic
  xi: auto  # the larger, the closer to deterministic
  epsilon: 0.1  # the risk allowed to a switch
  switch: confident  # only for a clear gain over the current treatment; threshold is the paper's
  min_gain: 0.1  # HbA1c points
  target: 6.5  # a patient at or below this is left alone
  costs: {injectable: 0.05, oral+injectable: 0.05}  # HbA1c points that injections must earn back
  support: true  # recommend nothing that no similar patient received
  rules:
    - {when: "creatinine > 1.7", forbid: [oral]}  # also oral+injectable, and where creatinine is unknown

evaluation:
  subgroups: [sex, age, race]
