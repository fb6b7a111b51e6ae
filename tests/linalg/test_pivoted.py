import subprocess
import sys

# In a process of its own, since the number of threads cannot be put back as it was.
WITH_THREADS = """
import torch
from torchst.linalg.pivoted import inverse_and_logdet, lu_factor

torch.set_num_threads(2)
torch.manual_seed(0)
matrices = torch.randn(2, 2, 200, 200, dtype=torch.float64)
identity = torch.eye(200, dtype=torch.float64).expand_as(matrices)
torch.testing.assert_close(torch.linalg.lu_solve(*lu_factor(matrices), matrices), identity)
inverse, logdet = inverse_and_logdet(matrices)
torch.testing.assert_close(inverse @ matrices, identity)
torch.testing.assert_close(logdet, torch.linalg.svdvals(matrices).log().sum(-1))
"""


def test_large_batches_on_several_threads():
    subprocess.run([sys.executable, "-c", WITH_THREADS], check=True, timeout=120)
