"""Where IAS 19 shows a change to each field of a defined-benefit scheme, and to the entries that it reads.

A field that is not listed may be either an assumption or a rule of the plan, as `retirement_age` and
`commutation_factor` may, so the user has to say.
"""

_INCREASES = ("escalation", "revaluation", "tranches.*.escalation", "tranches.*.revaluation")

IAS19_CHANGES: dict[str, tuple[str, ...]] = {
    "experience": (
        *("salary", "salary_is", "salary_time", "salary_review", "next_increase", "amounts_at"),
        *("service", "entry_service", "pension", "pension_start", "accrued_from", "tranches.*.pension"),
        *(
            "funding_method",
            "normal_cost_years",
            "assets",
            "last_unfunded_liability",
            "last_normal_cost",
            "last_interest",
        ),
        *("contributions_paid", "contributions_paid_at"),
    ),
    "demographic": (
        *("retirements", "exit_timing", "withdrawal_timing", "exit_order", "commuted_share"),
        *("married", "spouse_entry_age", "spouse_sex"),
    ),
    "financial": (
        *("salary_growth", "salary_scale", "career_revaluation", *_INCREASES),
        *("pensioner_interest", "inflation"),
    ),
    "amendment": (
        *("design", "accrual", "average_years", "accrue_for", "project_for", "normal_pension_age", "vesting"),
        *("early_reduction", "retirement_factor", "ill_health_factor", "withdrawal_factor", "lump_sum"),
        *("death_benefit", "death_benefit_per_year", "deferred_death_multiple", "early_spouse_share"),
        *("frequency", "timing", "first_increase", "guarantee", "spouse_share"),
        *("member_contribution", "employer_contribution", "contribution_frequency", "contribution_timing"),
        *("tranches.*", "tranches.*.accrual", "tranches.*.normal_pension_age"),
        *(f"{increase}.{limit}" for increase in _INCREASES for limit in ("floor", "cap")),
    ),
}
