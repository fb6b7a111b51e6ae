"""Saves a small fit of each family, with its summary and predictions, under tests/fixtures/format-N.

Run it once for each new format version, from the repository's root, and never change what it wrote.
"""

import json
import sys
import warnings
from pathlib import Path

sys.path.append(".")
import torchst as st
from tests.properties.families import FAMILIES
from torchst.model.storage import FORMAT_VERSION

BRIEF = {"chains": 2, "warmup": 20, "draws": 5}
METHODS = {"separable": ("hmc", BRIEF), "car_counts": ("hmc", BRIEF), "gneiting": ("laplace", {"draws": 100})}


def main() -> None:
    warnings.simplefilter("ignore", st.ConvergenceWarning)
    folder = Path(f"tests/fixtures/format-{FORMAT_VERSION}")
    for name, build in FAMILIES.items():
        family, (method, options) = build(), METHODS.get(name, ("map", {}))
        fit = family.model.fit(family.data, method, progress=False, **options)
        fit.save(folder / f"{name}.nc")
        prediction = fit.predict(family.rows, draws=4000, progress=False)
        expected = {"means": fit.summary()["mean"].to_dict(), "rows": family.rows.to_dict("list")}
        expected |= {"mean": prediction.mean.tolist(), "sd": prediction.sd.tolist()}
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
