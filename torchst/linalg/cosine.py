"""The cosine basis, which nearly diagonalises every symmetric Toeplitz matrix, and costs O(n log n) to apply.

Its k-th vector is u_k[j] = cos(pi k (2 j + 1) / 2n), scaled to a length of 1.

Sources: Makhoul (1980), "A fast cosine transform in one and two dimensions"; Chan, Chan and Wong (1999),
"Cosine transform based preconditioners for total variation deblurring".
"""

import math

import torch
from torch import Tensor


class CosineBasis:
    """The orthogonal matrix U whose columns are the u_k. It acts along the last axis.

    Args:
        size: The side n.
        like: A tensor of the dtype and device to use.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.size = size
        places = torch.arange(size, device=like.device)
        self._angles = math.pi / size * places.to(like)
        self._norms = (2 - (places == 0).to(like)).div(size).sqrt()
        # Even places forwards and then odd ones backwards make the transform a Fourier one of the same size.
        self._order = torch.cat([places[::2], places[1::2].flip(0)])
        self._unorder = self._order.argsort()
        self._twist = torch.polar(self._norms, -self._angles / 2)[: size // 2 + 1]

    def rotate(self, vectors: Tensor) -> Tensor:
        """U' x."""
        twisted = torch.fft.rfft(vectors.index_select(-1, self._order)).mul_(self._twist)
        upper = twisted.imag[..., 1 : (self.size + 1) // 2].flip(-1).neg_()
        return torch.cat([twisted.real, upper], -1)

    def unrotate(self, rotated: Tensor) -> Tensor:
        """U x."""
        half = self.size // 2
        imaginary = torch.nn.functional.pad(rotated[..., self.size - half :].flip(-1).neg_(), (1, 0))
        spectrum = torch.complex(rotated[..., : half + 1], imaginary).mul_(self._twist.reciprocal())
        return torch.fft.irfft(spectrum, self.size).index_select(-1, self._unorder)

    def mix(self, spectrum: Tensor) -> Tensor:
        """The diagonal of U diag(x) U'. A squared cosine is a constant plus one of twice the frequency."""
        weighted = spectrum * torch.polar(self._norms.square() / 2, self._angles)
        return (spectrum @ self._norms.square() / 2)[..., None] + torch.fft.ifft(
            weighted, norm="forward"
        ).real

    def to_dense(self) -> Tensor:
        """U itself, (n, n)."""
        places = torch.arange(self.size, device=self._angles.device).to(self._angles)
        return torch.outer(places + 0.5, self._angles).cos_().mul_(self._norms)

    def toeplitz_diagonal(self, column: Tensor) -> Tensor:
        """The diagonal (..., n) of U' A U, for the symmetric Toeplitz A with this first column (..., n).

        With a = pi k / n > 0, the products of u_k's entries at a lag j add up to
        ((n - j) cos(a j) - sin(a j) / sin(a)) / n. The result is differentiable.
        """
        size = self.size
        lags = torch.arange(size, device=column.device)
        both_sides = column * (1 + (lags > 0))
        cosines = torch.fft.rfft(both_sides * (size - lags), 2 * size).real[..., :size]
        minus_sines = torch.fft.rfft(both_sides, 2 * size).imag[..., :size]
        return (cosines + minus_sines / self._angles.sin().masked_fill(lags == 0, math.inf)) / size
