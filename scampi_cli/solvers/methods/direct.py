"""`direct`: the least-norm solution x = A⁺y, with Moore and Penrose's pseudo-inverse."""

from __future__ import annotations

from .base import Inverse

METHOD = Inverse(lambda operator, y: operator.least_norm(y), bytes_per_pixel=16)
