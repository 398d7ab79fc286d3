"""What the simulated cohorts are made of. The figures are invented to look plausible: none is evidence."""

from dataclasses import dataclass
from itertools import combinations


@dataclass(frozen=True)
class Biomarker:
    """A measurement's mean and standard deviation, and how it moves with age and with metabolic ill health."""

    mean: float
    sd: float
    with_age: float = 0.0
    with_metabolic: float = 0.0
    decimals: int = 1


MEASURES = {
    "hba1c": Biomarker(7.9, 1.6, -0.1, 0.6),
    "systolic_bp": Biomarker(138, 17, 0.3, 0.25, 0),
    "diastolic_bp": Biomarker(80, 10, -0.2, 0.25, 0),
    "bmi": Biomarker(31, 5.5, -0.15, 0.55),
    "pulse": Biomarker(77, 11, -0.15, 0.2, 0),
    "calcium": Biomarker(9.4, 0.45),
    "carbon_dioxide": Biomarker(26, 2.8, 0.1),
    "chloride": Biomarker(103, 3.2, 0, -0.2, 0),
    "potassium": Biomarker(4.3, 0.45, 0.2),
    "sodium": Biomarker(139, 2.8, 0, -0.25, 0),
    "creatinine": Biomarker(1.1, 0.25, 0.4, 0.15, 2),
    "urea_nitrogen": Biomarker(18, 4.5, 0.45, 0.1, 0),
    "glucose": Biomarker(155, 35, -0.05, 0.7, 0),
    "hematocrit": Biomarker(39, 4.2, -0.25),
    "hemoglobin": Biomarker(13, 1.5, -0.25),
    "leukocytes": Biomarker(7.5, 1.8, -0.1, 0.25),
    "platelets": Biomarker(255, 60, -0.2, 0.1, 0),
    "mean_corpuscular_volume": Biomarker(88, 6, 0.2),
}
# The second of each pair follows the first closely.
LINKED = {"diastolic_bp": "systolic_bp", "hemoglobin": "hematocrit", "urea_nitrogen": "creatinine"}
RACES = {"black": 0.45, "white": 0.27, "hispanic": 0.18, "asian": 0.1}
# From the commonest to the rarest.
DIAGNOSES = [
    f"dx_{name}"
    for name in """
        lipid_disorder obesity back_pain joint_disorder depression reflux soft_tissue_disorder anemia
        osteoarthritis asthma tobacco_use anxiety cataract sleep_apnea ischemic_heart_disease kidney_disease
        neuropathy retinal_disorder dysrhythmia heart_failure electrolyte_disorder glaucoma hypothyroidism
        copd vitamin_deficiency urinary_infection dermatitis migraine alcohol_use liver_disease gout stroke
        peripheral_vascular_disease osteoporosis prostate_hyperplasia cancer hepatitis_c pneumonia
        myocardial_infarction valve_disorder skin_ulcer dementia
    """.split()  # noqa: SIM905
]
FEATURES = ["age", "sex", "race", *MEASURES, *DIAGNOSES]


@dataclass(frozen=True)
class Drug:
    """A class's mean effect, and how each standard deviation of a feature adds to it, in outcome deviations."""

    effect: float
    modifiers: dict[str, float]


@dataclass(frozen=True)
class Disease:
    """`regimens` maps each treatment to its drug classes, and `shares` says how often each is prescribed.

    `prognosis` is each feature's linear part in the future outcome, and `noise` the unexplained deviation,
    both in deviations of the outcome.
    """

    visits: int
    outcome: str
    drugs: dict[str, Drug]
    regimens: dict[str, tuple[str, ...]]
    shares: list[float]
    prognosis: dict[str, float]
    noise: float


DIABETES = Disease(
    visits=12_016,
    outcome="hba1c",
    drugs={
        "oral": Drug(-0.12, {"bmi": -0.16, "creatinine": 0.16, "age": 0.06}),
        "injectable": Drug(-0.04, {"hba1c": -0.2, "bmi": 0.12, "age": 0.1}),
    },
    regimens={
        "none": (),
        "oral": ("oral",),
        "injectable": ("injectable",),
        "oral+injectable": ("oral", "injectable"),
    },
    shares=[0.16, 0.46, 0.2, 0.18],
    prognosis={
        "hba1c": 0.62,
        "glucose": 0.16,
        "systolic_bp": 0.04,
        "hematocrit": 0.03,
        "dx_retinal_disorder": 0.03,
    },
    noise=0.5,
)

_ANTIHYPERTENSIVES = {
    "ace": Drug(-0.1, {"age": 0.12, "race": 0.14}),
    "ccb": Drug(-0.1, {"age": -0.12, "race": -0.1}),
    "thiazide": Drug(-0.1, {"sodium": -0.1, "creatinine": 0.14}),
    "beta": Drug(-0.04, {"pulse": -0.16, "dx_asthma": 0.06}),
    "arb": Drug(-0.1, {"bmi": -0.12, "potassium": 0.1}),
    "alpha": Drug(-0.02, {"sex": -0.08, "age": -0.05}),
}
_COMBINATIONS = [
    (),
    *combinations(_ANTIHYPERTENSIVES, 1),
    *(pair for pair in combinations(["ace", "ccb", "thiazide", "beta", "arb"], 2) if pair != ("ace", "arb")),
    *(("ace", *pair) for pair in combinations(["ccb", "thiazide", "beta"], 2)),
]
HYPERTENSION = Disease(
    visits=26_128,
    outcome="systolic_bp",
    drugs=_ANTIHYPERTENSIVES,
    regimens={"+".join(classes) or "none": classes for classes in _COMBINATIONS} | {"other": ("alpha", "beta")},
    shares=[1 / (rank + 3) for rank in range(len(_COMBINATIONS))] + [0.1],
    prognosis={
        "systolic_bp": 0.45,
        "age": 0.11,
        "sodium": 0.07,
        "hemoglobin": 0.05,
        "glucose": 0.05,
        "sex": -0.04,
    },
    noise=0.65,
)

DISEASES = {"diabetes": DIABETES, "hypertension": HYPERTENSION}
