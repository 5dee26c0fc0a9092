"""DAPPER's side of lorenz.py, run by a Python that has it."""

import json
import sys
import time
from pathlib import Path

import dapper
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper import da_methods
from dapper.mods import Lorenz63, Lorenz96
from dapper.tools.localization import nd_Id_localization


def score(data, step, interval, std, seed, method, settings):
    truth, observed, members = data["truth"], data["observed"], data["members"]
    size, steps, advanced = truth.shape[1], round(interval / step), [0]
    model = Lorenz63 if size == 3 else Lorenz96

    def counted(states, t, dt):
        advanced[0] += states.size // size
        return model.step(states, t, dt)

    first = modelling.GaussRV(mu=members.mean(axis=0), C=1)
    first.sample = lambda count: members.copy()
    problem = modelling.HiddenMarkovModel(
        modelling.Operator(M=size, model=counted, noise=0),
        modelling.Operator(
            **modelling.partial_Id_Obs(size, np.arange(size)),
            noise=std**2,
            localizer=nd_Id_localization((size,), (2,)),
        ),
        modelling.Chronology(step, dko=steps, Ko=len(observed) - 1, BurnIn=0),
        first,
    )
    # DAPPER wants the truth at every step, but is judged only where there are observations.
    truth = np.repeat(truth, steps, axis=0)[: steps * len(observed) + 1]
    experiment = getattr(da_methods, method)(N=len(members), **settings)
    dapper.set_seed(3000 + seed)
    cpu, wall = time.process_time(), time.perf_counter()
    experiment.assimilate(problem, truth, observed, liveplots=False)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    return {
        "errors": experiment.stats.err.rms.a.tolist(),
        "spreads": experiment.stats.spread.rms.a.tolist(),
        "runs": advanced[0] / steps / len(observed),
        "cpu": cpu,
        "wall": wall,
    }


if __name__ == "__main__":
    dapper.tools.progressbar.disable_progbar = True
    folder = Path(sys.argv[1])
    scores = {
        name: score(np.load(folder / f"{name}.npz"), *job) for name, *job in json.loads(sys.argv[2])
    }
    (folder / "answer.json").write_text(json.dumps(scores))
