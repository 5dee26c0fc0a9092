"""Follow Lorenz-96 through 200 windows with 10 members, and no tuned inflation."""

import numpy as np

import xda

model = xda.models.Lorenz96()
covariance = xda.DiagonalCovariance(0.5)
twin = xda.experiments.twin(
    model, model.spin_up(), interval=0.1, count=200, covariance=covariance, std=1.0
)
method = xda.TR4DEnKF(
    members=10, localization=xda.Localization(lengths={"site": 8}), inflation="adaptive"
)
result = twin.background.da.cycle(
    twin.observations, window=0.1, model=model, covariance=covariance, method=method
)

late = {"time": slice(5, None)}
error = np.sqrt(((result.analysis - twin.truth).x.sel(late) ** 2).mean())
spread = np.sqrt(result.ensemble.x.sel(late).var("member", ddof=1).mean())
print(result)
print(f"error {float(error):.2f}, spread {float(spread):.2f}, the observations' error 1.00")
print(f"mean inflation {float(result.history.inflation.mean()):.3f}")
