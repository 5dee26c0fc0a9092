"""The peers' sides of letkf.py, each run by a Python that has the peer."""

import json
import sys
import time
from pathlib import Path

import numpy as np


def dapper_side():
    from dapper.da_methods.ensemble import local_analyses
    from dapper.tools.localization import inds_and_coeffs, pairwise_distances
    from dapper.tools.matrices import CovMat

    def analyse(members, where, values, size, std, half_width):
        points = np.transpose(np.unravel_index(np.arange(size**2), (size, size)))
        observed = points[where]

        # DAPPER's own localizer holds every distance at once, and so runs out of memory early.
        # This is the same taper, point by point, and not cut off. Its half-width is 1.82 radii.
        def taper(batch):
            distances = pairwise_distances(points[batch], observed, (size, size))[0]
            return inds_and_coeffs(distances, half_width / 1.82, cutoff=0, tag="GC")

        errors = CovMat(np.full(len(where), std**2), "diag")
        batches = np.arange(size**2)[:, None]
        return local_analyses(members, members[:, where], errors, values, batches, taper)[0]

    return analyse


def esmda_side():
    from iterative_ensemble_smoother import LocalizedESMDA

    def analyse(members, where, values, size, std, half_width):
        gaps = np.minimum(np.arange(size), size - np.arange(size))
        r = np.hypot(gaps[:, None], gaps).clip(1e-9, 2 * half_width) / half_width
        near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        tapers = np.where(r <= 1, near, (2 - r) ** 4 * (r * r + 2 * r - 1 / 2) / (12 * r))
        rows, columns = np.unravel_index(where, (size, size))
        across = np.arange(size)[:, None] - columns
        smoother = LocalizedESMDA(np.full(len(where), std**2), values, alpha=1, seed=0)
        smoother.prepare_assimilation(Y=members[:, where].T, truncation=1.0)
        analysed = members.T.reshape(size, size, -1).copy()
        for row, states in enumerate(analysed):
            taper = tapers[row - rows, across]
            states[:] = smoother.assimilate_batch(X=states, localization_callback=taper.__mul__)
        return analysed.reshape(size**2, -1).T

    return analyse


if __name__ == "__main__":
    folder, analyse = (
        Path(sys.argv[1]),
        {"DAPPER": dapper_side, "ES-MDA": esmda_side}[sys.argv[2]](),
    )
    given = {name: each[()] for name, each in np.load(folder / "given.npz").items()}
    cpu, wall = time.process_time(), time.perf_counter()
    analysed = analyse(**given)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    np.save(folder / "analysed.npy", analysed)
    (folder / "answer.json").write_text(json.dumps({"cpu": cpu, "wall": wall}))
