"""How NUTS mixes with its default settings. The seals and Lake Washington need BAYESTF_REFERENCE_DIR."""

from pathlib import Path

import numpy as np

import bayestf as bt
from bayestf.cli.build import build_marss, build_model
from bayestf.cli.spec import read_spec
from validation import marss_cases
from validation.bench_families import chicago
from validation.benchmarks import mixing
from validation.counts import simulate
from validation.designs import model_of
from validation.state_space import simulated_dfa
from validation.studies import Study

MODELS = Path(__file__).parents[1] / "models"


def curves(study: Study) -> None:
    specs = {"Australia, four states": "australia", "Australia, a curve for each of seven": "australia_states"}
    mixing(study, {name: build_model(read_spec(MODELS / f"{file}.toml"), MODELS) for name, file in specs.items()})


def states(study: Study) -> None:
    models = {
        "The Nile": build_marss(read_spec(MODELS / "nile.toml"), MODELS),
        "Two simulated trends": bt.MARSS.dfa(simulated_dfa(np.random.default_rng(1)), 2),
    }
    if marss_cases.FOLDER.is_dir():
        cases = {"Seals, one population": "seal_wa_onepop_r_equal", "Lake Washington": "dfa_2trends_temp"}
        models |= {name: marss_cases.model_of(marss_cases.read_case(case)) for name, case in cases.items()}
    mixing(study, models)


def counts(study: Study) -> None:
    panel = model_of(*simulate("poisson", np.random.default_rng(1)), family="poisson")
    mixing(study, {"Chicago, Poisson": chicago("free", True, shrink=True), "Simulated count panel": panel})
