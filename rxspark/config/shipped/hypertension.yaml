# Hypertension, with the timing of Chen and Paschalidis' Distributionally Robust Learning, section 7.4.
extends: common
outcome: systolic_bp
better: lower
require_diagnoses: [hypertension]

visit_spacing_days: 70
last_visit_days: 180  # before the line of therapy ends
look_back_days: 10
outcome_days: [70, 180]
most_regimens: 19  # the rarer ones are "other"

drug_classes:
  ace:
    ingredients:
      [benazepril, captopril, cilazapril, enalapril, fosinopril, lisinopril, moexipril, perindopril, quinapril,
       ramipril, trandolapril]
  arb:
    ingredients: [azilsartan, candesartan, eprosartan, irbesartan, losartan, olmesartan, telmisartan, valsartan]
  ccb:
    ingredients:
      [amlodipine, diltiazem, felodipine, isradipine, lacidipine, lercanidipine, levamlodipine, nicardipine,
       nifedipine, nisoldipine, verapamil]
    unless: [topical, rectal, ointment]
  thiazide:
    ingredients:
      [bendroflumethiazide, chlorothiazide, chlorthalidone, chlortalidone, hctz, hydrochlorothiazide, indapamide,
       metolazone]
  alpha:
    ingredients: [doxazosin, prazosin, terazosin]
  beta:
    ingredients:
      [acebutolol, atenolol, betaxolol, bisoprolol, carvedilol, labetalol, metoprolol, nadolol, nebivolol, penbutolol,
       pindolol, propranolol]
    unless: [ophthalmic, ophth, opth, eye, drops]
