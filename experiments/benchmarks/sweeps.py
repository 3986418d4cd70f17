"""How fast a sweep is, how it grows with its trials, and what the adaptive mode saves.

    python experiments/benchmarks/sweeps.py speed --peer PYTHON
    python experiments/benchmarks/sweeps.py growth
    python experiments/benchmarks/sweeps.py adaptive

PYTHON is the interpreter of a virtualenv with CR-Sparse 0.4.0. Each timing is that of a new
process without a compilation cache.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

SPARSITIES = list(range(2, 65, 2))
# The defaults of jaxcs in float32.
STEP_LIMITS, RTOL = {"niht": 1000, "htp": 200}, 1e-5
TRIALS = 1000


def grid(limits: dict[str, int]) -> dict[str, Any]:
    """The sweep of the NIHT paper, with these limits on the steps."""
    return {
        "trials": TRIALS,
        "problem": {"n": 256, "m": 128, "k": SPARSITIES},
        "solver": [{"name": n, "max_steps": steps, "rtol": RTOL} for n, steps in limits.items()],
    }


def speed(options: argparse.Namespace, folder: Path) -> None:
    """The NIHT paper's grid, against a loop over CR-Sparse on its first trials."""
    from jaxcs import sweep

    limits = {name: options.max_steps or steps for name, steps in STEP_LIMITS.items()}
    ours = in_process(sys.executable, "whole", grid(limits), str(folder / "grid"))
    results, count = sweep.load(folder / "grid"), options.peer_trials
    problems = [results.problem(trial, k=k) for k in SPARSITIES for trial in range(count)]
    arrays = {name: np.stack([getattr(p, name) for p in problems]) for name in "Axy"}
    np.savez(folder / "problems.npz", **arrays)
    peer = in_process(options.peer, "peer", str(folder / "problems.npz"), limits)
    print(f"jaxcs: {ours['wall']:.1f} s ({ours['cpu']:.1f} s of CPU), start to report")
    print(f"  compilations: {ours['compilations']}")
    total, shared = 0.0, results.trials.query(f"trial < {count}")
    for name, (compiling, solving, successes) in peer["solvers"].items():
        total += compiling + solving * TRIALS / count
        mine = shared.loc[shared["solver"] == name, "success"].sum()
        print(f"CR-Sparse {name}: {compiling:.1f} s compiling, {solving:.1f} s for {count} trials")
        print(f"  solved {successes} of {len(problems)}; jaxcs solved {mine} of the same")
    print(
        f"CR-Sparse, scaled to all trials: {total:.0f} s, {total / ours['wall']:.1f} times as long"
    )


def growth(options: argparse.Namespace, folder: Path) -> None:
    """Time after compilation, and peak memory, at some trials and at ten times as many."""
    for trials in (options.trials, 10 * options.trials):
        config = {"trials": trials, "problem": {"n": 128, "m": 64, "k": SPARSITIES[:8]}}
        config["solver"] = [{"name": "htp"}]
        found = in_process(sys.executable, "warm", config, str(folder / str(trials)))
        print(f"{trials:>7} trials: {found['seconds']:.2f} s, peak {found['megabytes']:.0f} MB")


def adaptive(_: argparse.Namespace, folder: Path) -> None:
    """The 50% transitions of the same grid, found adaptively and then with every trial."""
    from jaxcs import sweep

    for adapt in (True, False):
        results = sweep.run(grid(STEP_LIMITS), folder, adaptive=adapt, report=False)
        print("adaptive" if adapt else "full grid")
        print(results.transitions(levels=[0.5]).to_string(index=False))


def in_process(python: str, job: str, *arguments: Any) -> dict[str, Any]:
    """One of `JOBS` in a new process, with that process's wall and CPU time."""
    start, spent = time.perf_counter(), sum(os.times()[2:4])
    output = subprocess.run(
        [python, __file__, "--job", job, json.dumps(arguments)],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    times = {"wall": time.perf_counter() - start, "cpu": sum(os.times()[2:4]) - spent}
    return json.loads(output.splitlines()[-1]) | times


def whole(config: dict[str, Any], out: str) -> dict[str, Any]:
    import jax

    from jaxcs import sweep

    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    sweep.run(config, out)
    return {"compilations": sum(name.endswith("backend_compile_duration") for name in events)}


def warm(config: dict[str, Any], out: str) -> dict[str, Any]:
    from jaxcs import sweep

    sweep.run(config, trials=8)
    start = time.perf_counter()
    summary = sweep.run(config, out, report=False).summary
    assert (summary["trials"] == config["trials"]).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return {"seconds": time.perf_counter() - start, "megabytes": megabytes}


def peer(file: str, limits: dict[str, int]) -> dict[str, Any]:
    """Only the calls are timed: drawing the problems and judging the answers are free."""
    import jax
    from cr.sparse.pursuit import htp, iht

    stored = np.load(file)
    A, x, y = (np.split(stored[name], len(SPARSITIES)) for name in "Axy")
    solvers = {}
    for name, module in {"niht": iht, "htp": htp}.items():
        settings = {"normalized": True, "max_iters": limits[name], "res_norm_rtol": RTOL}
        compiling, solving, successes = 0.0, 0.0, 0
        for k, *arrays in zip(SPARSITIES, A, y, x, strict=True):
            start = time.perf_counter()
            solve = module.matrix_solve_jit.lower(
                arrays[0][0], arrays[1][0], k, **settings
            ).compile()
            compiling += time.perf_counter() - start
            for matrix, measurements, truth in zip(*arrays, strict=True):
                inputs = jax.block_until_ready(jax.device_put((matrix, measurements)))
                start = time.perf_counter()
                found = jax.block_until_ready(solve(*inputs))
                solving += time.perf_counter() - start
                error = truth.copy()
                error[np.asarray(found.I)] -= np.asarray(found.x_I)
                successes += bool(np.linalg.norm(error) < 1e-3 * np.linalg.norm(truth))
        solvers[name] = compiling, solving, successes
    return {"solvers": solvers}


JOBS = {"whole": whole, "warm": warm, "peer": peer}
MEASUREMENTS = {"speed": speed, "growth": growth, "adaptive": adaptive}


def main() -> None:
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(JOBS[sys.argv[2]](*json.loads(sys.argv[3]))))
        return
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measurement", choices=MEASUREMENTS)
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter with CR-Sparse")
    parser.add_argument("--peer-trials", type=int, default=10, help="the trials that it runs")
    parser.add_argument("--max-steps", type=int, help="one limit for both solvers, for speed")
    parser.add_argument("--trials", type=int, default=2000, help="the smaller size for growth")
    options = parser.parse_args()
    if options.measurement == "speed" and options.peer is None:
        parser.error("speed needs --peer")
    with tempfile.TemporaryDirectory() as folder:
        MEASUREMENTS[options.measurement](options, Path(folder))


if __name__ == "__main__":
    main()
