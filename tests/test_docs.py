import re
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pytest
import torch

from torchst.experiment.config import read_config
from torchst.experiment.inputs import build_model, load_split

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def samples(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page, "python")], ids=lambda page: page.name
)
def test_python_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "tutorial-disease.md":
        pytest.importorskip("geopandas")
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        exec(compile("\n".join(samples(page, "python")), page.name, "exec"), {"__name__": "sample"})
    plt.close("all")
    if "# Tutorial" in page.read_text(encoding="utf-8"):
        assert min(figure.stat().st_size for figure in tmp_path.glob("*.pdf")) > 5000


@pytest.mark.parametrize(
    "text", [text for page in PAGES for text in samples(page, "toml")], ids=lambda _: "config"
)
def test_config_samples_bind(text, tmp_path):
    (tmp_path / "config.toml").write_text(text, encoding="utf-8")
    config = read_config(tmp_path / "config.toml")
    model = build_model(config)
    assert model._bind(load_split(config.data, model).training, config.inference.solver, "cpu").parameters


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+\.md)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
