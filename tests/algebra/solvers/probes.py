"""Ways to hold each form of the iterative solver against dense algebra."""

import torch

from torchst.algebra.solvers.iterative import solver
from torchst.algebra.solvers.iterative.form import Form


def use_complete_probes(monkeypatch):
    """Probes that span every direction make the estimates exact."""

    def signs(self):
        return self.probe_size**0.5 * torch.eye(self.probe_size, dtype=torch.float64, device="cpu")

    monkeypatch.setattr(Form, "signs", property(signs))


def use_only(form, monkeypatch):
    monkeypatch.setattr(solver, "FORMS", (form,))
