"""The words that actuaries in various countries use for the names of a spec. They serve only as hints."""

USUAL_WORDS = {
    "sum_assured": """
        face_amount face face_value sum_insured amount_insured insured_amount benefit_amount cover_amount
        coverage_amount cover sa death_benefit death_sum versicherungssumme capital_assure verzekerd_bedrag
        forsikringssum suma_asegurada capitale_assicurato
        """,
    "waiting_period deferred_weeks deferred_months": """
        deferred_period deferment_period elimination_period qualifying_period karenzzeit franchise
        delai_de_carence karenstid wachttijd
        """,
    "deferral": "deferred_period deferment deferment_period deferral_period aufschubzeit differe",
    "entry_age": """
        age x issue_age age_at_entry age_at_issue age_at_inception eintrittsalter alter leeftijd alder edad
        """,
    "entry_date": """
        issue_date start_date inception_date commencement_date effective_date policy_date
        versicherungsbeginn date_d_effet ingangsdatum
        """,
    "birth_date": "dob date_of_birth geburtsdatum date_de_naissance geboortedatum",
    "valuation_date": "as_at as_of as_of_date reporting_date balance_sheet_date stichtag date_d_inventaire",
    "sex": "gender geschlecht sexe geslacht sexo",
    "term": "n policy_term coverage_period level_term laufzeit versicherungsdauer duree looptijd",
    "benefit_period": "benefit_term benefit_duration leistungsdauer",
    "duration": "years_in_force elapsed duration_in_force",
    "count": "lives number_of_policies policies policy_count anzahl",
    "premium": """
        gross_premium office_premium annual_premium regular_premium beitrag pramie praemie prime premie prima
        """,
    "premium_term": """
        ppt premium_paying_term premium_payment_term premium_period pay_period limited_pay
        beitragszahlungsdauer
        """,
    "premium_frequency": "mode premium_mode payment_mode zahlweise fractionnement",
    "frequency": "payment_frequency payments_per_year mode zahlweise",
    "annuity": "annuity_amount annual_income income pension payout rente jahresrente lijfrente",
    "income": "benefit benefit_amount annual_benefit disability_income rente",
    "guarantee": "guarantee_period guaranteed_period period_certain certain_period rentengarantiezeit",
    "escalation": "indexation cola pension_increase pension_increases increase_rate escalation_rate dynamik",
    "surrender_value": "cash_value cash_surrender_value csv ruckkaufswert valeur_de_rachat afkoopwaarde",
    "maturity_benefit": "maturity_value endowment_amount survival_benefit erlebensfallleistung",
    "initial_expense": "acquisition_cost acquisition_expense issue_expense abschlusskosten",
    "renewal_expense": "maintenance_expense maintenance_cost admin_expense verwaltungskosten",
    "claim_expense": "claims_handling settlement_expense termination_expense",
    "waiver": "waiver_of_premium wop beitragsbefreiung",
    "retirement_age": "nra nrd normal_retirement_age pension_age rentenalter",
    "accrual": "accrual_rate benefit_multiplier",
    "salary": "pay earnings pensionable_salary pensionable_pay compensation gehalt salaire",
    "member_contribution": "employee_contribution",
    "spouse_share": "spouse_fraction reversion survivor_percentage widows_pension",
    "survivor_share": "spouse_fraction reversion survivor_percentage",
    "spouse_entry_age": "spouse_age second_age joint_age y",
    "fund_charge": "amc annual_management_charge management_charge",
    "fund_today": "account_value fund_value unit_fund",
    "simple_bonus compound_bonus": "bonus bonus_rate reversionary_bonus",
    "interest": """
        i interest_rate discount discount_rate valuation_rate technical_rate yield yield_curve rechnungszins
        zins taux_technique rekenrente
        """,
    "mortality": "qx life_table mortality_table death_rate sterbetafel table_de_mortalite",
    "lapse": "lapses lapse_rate persistency storno rachat",
    "scale": "multiplier",
    "age_shift": "age_rating setback age_adjustment altersverschiebung",
    "advance": "due annuity_due vorschussig",
    "arrears": "nachschussig",
    "disability": "income_protection phi ip ltd disability_income berufsunfahigkeit",
    "critical-illness": "ci dread_disease trauma",
    "unit-linked": "variable_annuity ulip fondsgebunden",
    "with-profits": "participating par",
    "db-pension": "defined_benefit final_salary db",
    "dc-pension": "defined_contribution money_purchase dc",
    "treaty": "reinsurance reassurance",
    # These have no name here, though some name looks like them.
    "": """
        smoker commission monthly_premium single_premium net_premium attained_age current_age maturity_date
        maturity_age expiry_date end_date off_period linked_claims_period survival_period
        """,
}
"""By one name, or by several that are all offered, the other words for it. An earlier name is tried first."""

UNITS = {"waiting_period": "in years"}
"""The unit of each name that other words for it are often given in another."""
