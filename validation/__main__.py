"""Run studies and benchmarks, and print the tables of docs/validation.md and docs/performance.md."""

import argparse
import importlib
import sys
import warnings
from pathlib import Path

from bayestf.cli.workers import executor_for
from bayestf.inference import checkpoints
from bayestf.inference.runs import Run
from validation.harness import Study, Unavailable

PARTS = {
    "studies.curve_error": ("main",),
    "studies.band_coverage": ("main",),
    "studies.short_panel_coverage": ("main",),
    "studies.false_alarms": ("main",),
    "studies.default_coverage": ("fits", "posteriors", "families", "bootstraps"),
    "studies.driver_checks": ("main",),
    "studies.ordinary_analyses": ("main",),
    "studies.sliding_window_accuracy": ("main",),
    "studies.search_power": ("main",),
    "studies.adaptive_accuracy": ("shapes", "noisy", "no_effect", "mgcv", "weights", "loadings"),
    "studies.adaptive_prediction": ("main",),
    "studies.surface_accuracy": ("simulated", "peers", "speed"),
    "studies.drift_and_bend_tests": ("sizes", "checks", "costs", "drift"),
    "studies.scenario_coverage": ("simulated", "real"),
    "studies.event_accuracy": ("shuffles", "degree_days", "false_alarms", "held_out"),
    "studies.calibration": ("main", "gibbs", "parts", "events"),
    "studies.random_curve_coverage": ("bands", "gains", "test"),
    "studies.spatial_accuracy": ("estimation", "selection"),
    "studies.regression_line_coverage": ("main",),
    "studies.state_space_coverage": ("main",),
    "studies.state_driver_coverage": ("routes", "forms", "tests"),
    "studies.explicit_graph_agreement": ("main",),
    "studies.biomass_index_coverage": ("index", "cod"),
    "studies.tree_ring_coverage": ("main",),
    "studies.functional_accuracy": ("errors", "tests", "noise", "bands"),
    "studies.count_coverage": ("tails", "fits", "posteriors"),
    "benchmarks.mixing": ("curves", "states", "counts"),
    "benchmarks.waits": ("start", "sampling", "fits", "reports", "lme4"),
    "benchmarks.fit_speed": ("main",),
    "benchmarks.adaptive_speed": ("main",),
    "benchmarks.sampling_speed": ("main", "lkj"),
    "benchmarks.panel_scaling": ("main",),
    "benchmarks.worker_speedup": ("main",),
    "benchmarks.random_curve_speed": ("main",),
    "benchmarks.random_curve_scaling": ("main",),
    "benchmarks.spatial_speed": ("main",),
    "benchmarks.vecchia_scaling": ("speed", "error"),
    "benchmarks.marss_speed": ("growth", "peer", "driver"),
    "benchmarks.functional_speed": ("growth", "peer"),
    "benchmarks.count_speed": ("main",),
    "benchmarks.event_speed": ("peer", "size"),
    "benchmarks.reading_speed": ("main",),
    "benchmarks.refusal_speed": ("main",),
    "mixes": ("main",),
}
"""The modules, with their functions that take a `Study`. The command names a module without its folder."""


def main() -> None:
    modules = {path.rpartition(".")[2]: path for path in PARTS}
    known = [f"{module}.{part}".removesuffix(".main") for module, path in modules.items() for part in PARTS[path]]
    parser = argparse.ArgumentParser("python -m validation", description=__doc__, epilog=f"Names: {', '.join(known)}")
    parser.add_argument("names", nargs="*", help="modules, or parts of them; all by default")
    parser.add_argument("--quick", action="store_true", help="two replicates and small sizes, to see that it runs")
    parser.add_argument("--share", type=float, default=1.0, help="run this share of the replicates")
    parser.add_argument("--jobs", type=int, help="worker processes on this machine")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    parser.add_argument("--checkpoint", type=Path, default=Path(".validation"), help="keeps pieces until the run ends")
    options, skipped = parser.parse_args(), []
    if unknown := set(options.names) - {*known, *modules}:
        parser.error(f"there is no study {unknown.pop()}")
    chosen = [name for own in options.names or modules for name in known if own in (name, name.partition(".")[0])]
    warnings.simplefilter("ignore")
    with executor_for(options.jobs, options.scheduler) as executor:
        run = Run(executor, None if options.quick else options.checkpoint, sys.stderr.isatty())
        study = Study(run, options.quick, options.share)
        for name in chosen:
            print(f"## {name}\n", flush=True)
            module, _, part = name.partition(".")
            try:
                getattr(importlib.import_module(f"validation.{modules[module]}"), part or "main")(study)
            except Unavailable as reason:
                print(f"Skipped. {reason}\n")
                skipped.append(name)
    if not options.quick:
        checkpoints.clear(options.checkpoint)
    print(f"Ran {len(chosen) - len(skipped)}, skipped {len(skipped)}: {', '.join(skipped)}".removesuffix(": "))
    if study.failures:
        sys.exit("\n".join([f"Failures: {len(study.failures)}", *study.failures]))


if __name__ == "__main__":
    main()
