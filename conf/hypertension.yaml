# Hypertension: which combination of drug classes lowers systolic pressure most.
# The rules, target and least gain are illustrations, and not clinical advice.
# For synthetic visits with these columns: rxspark simulate --cohort hypertension --output out/hypertension
input: ../out/hypertension/visits
output: ../out/hypertension/results

columns:
  visit_id: visit_id
  patient_id: patient_id
  treatment: treatment
  current_treatment: current_treatment
  current_outcome: systolic_bp  # mmHg
  future_outcome: future_outcome
  features: [
    age, sex, race, hba1c, diastolic_bp, bmi, pulse,
    calcium, carbon_dioxide, chloride, potassium, sodium, creatinine, urea_nitrogen, glucose,
    hematocrit, hemoglobin, leukocytes, platelets, mean_corpuscular_volume, "dx_*",
  ]

outcome:
  better: lower

model:
  predictor: pooled
  min_group_visits: 50  # a rarer combination gets no model, and is never recommended

policy:
  switch: confident
  min_gain: 2  # mmHg
  target: 120
  support: true
  rules:
    - {when: "potassium > 5.5", forbid: [ace, arb]}
    - {when: "dx_asthma", forbid: [beta]}
    - {when: "dx_gout or sodium < 130", forbid: [thiazide]}
  classes:
    other: [ace, arb, beta, thiazide]  # it may hold any of these, so each rule sends its patients to review
  never_recommend: [other]  # the rare combinations lumped together: nobody can be given "other"
