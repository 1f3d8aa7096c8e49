import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

ROOT = Path(__file__).parents[1]
# Smaller values for each script's constants, and the bound on the `error` that it then ends with.
SMALL = {
    "spike_deconvolution": ({"TRACES": 3, "SAMPLES": 100}, 0.5),
    "few_view_ct": ({"SIDE": 32, "ANGLES": 21}, 0.1),
    "multi_coil_mri": ({"SIDE": 32}, 0.3),
    "dictionary_denoising": ({"SIDE": 48, "ATOMS": 36, "STEPS": 5}, 0.15),
    "directions_of_arrival": ({"SNAPSHOTS": 8}, 1.5),
    "equation_discovery": ({"SAMPLES": 400}, 0.02),
    "declicking": ({"SAMPLES": 1024}, 0.1),
    "symbol_detection": ({"FRAMES": 4, "LENGTHS": (50,)}, 0.01),
    "solver_as_layer": ({"STEPS": 10}, 0.2),
    "train_unrolled": ({"STEPS": 5}, 0.2),
}


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.stem)
def test_example_reaches_its_answer_and_is_in_the_gallery(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (constants, bound), source, names = SMALL[script.stem], script.read_text(encoding="utf-8"), {}
    assert all(name in source for name in constants)
    source = re.sub(
        r"^[A-Z_, ]{4,} = .*$", lambda line: f"{line[0]}; globals().update({constants})", source, flags=re.M
    )
    plt.switch_backend("agg")
    with torch.random.fork_rng(devices=[]), plt.rc_context({"savefig.dpi": 20}):
        exec(compile(source, script, "exec"), names)
    plt.close(names["figure"])
    assert names["error"] < bound and Path(f"{script.stem}.png").exists()
    assert (ROOT / f"docs/figures/gallery/{script.stem}.png").exists()
    assert script.name in (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
