"""From two lags and a headway to a certified design, written in the current folder."""

import jaxplatoon
import synthesis

study = jaxplatoon.load(
    "paper",
    {
        "platoon": {"followers": 5, "lags": [0.25, 0.9], "headway": 0.9},
        "switching.cycle": [1, 2],
        "controller.gains": [],  # left out, so tuning starts from nothing
        "observer.modes": [],
        "tune.steps": 60,
    },
)
tuned = synthesis.tune(study)
print(tuned)
tuned.save("design.toml")
tuned.certificate.save("certificate.json")
raise SystemExit(0 if tuned.certified else 1)
