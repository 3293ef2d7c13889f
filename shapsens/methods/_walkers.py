"""Sampling the orders over which PME averages the players' marginal contributions.

PME weights an order by 1 / Π v(its first k players). Give each player a time t > 0 and list the
players by falling time: that law is then the law of the order under the density exp(-Σ t_j m_j),
where m_j is j's marginal contribution in the order. For an additive game the times are independent
exponentials. In general the slope of the exponent in t_j is m_j, which one chain estimates for all
players at once, so Langevin steps in log t sample the law with no table of coalitions.
"""

import numpy as np

from shapsens._typing import Array

N_WALKERS = 64
CHAINS_PER_STEP = 4
BURN_IN_STEPS = 24
_LONGEST_STEP = 0.25
_NULL = 1e-30


class Walkers:
    """`N_WALKERS` independent orders for each output, started as if the game were additive.

    `totals`, of shape (outputs, players), are rough total indices of single players.
    """

    def __init__(self, totals: Array, rng: np.random.Generator):
        self.rng = rng
        shape = (N_WALKERS, *totals.shape)
        self.log_times = np.log(rng.exponential(size=shape) / totals.clip(_NULL))
        self.kick = rng.standard_normal(shape)
        self.slope_noise = np.zeros(totals.shape)
        self.n_steps = 0

    @property
    def orders(self) -> Array:
        """Of shape (walkers, outputs, players)."""
        return np.argsort(-self.log_times, axis=-1)

    def step(self, credits: Array) -> None:
        """Move on, given estimates (chains, walkers, outputs, players) of the marginal
        contributions in the current orders. Failed chains are NaN."""
        slopes = credits * np.exp(self.log_times)
        slopes = np.where(np.isnan(slopes), 1.0, slopes)
        noise = slopes.var(axis=0, ddof=1) / len(slopes)
        # Noisy slopes call for short steps. The cap keeps a walker that starts far off from
        # setting the pace.
        self.n_steps += 1
        self.slope_noise += (noise.clip(0, 400).mean(axis=0) - self.slope_noise) / min(
            self.n_steps, 16
        )
        size = np.minimum(_LONGEST_STEP, 1 / self.slope_noise.clip(1e-9))
        drift = size * (1 - slopes.mean(axis=0))
        drift = np.where(
            np.abs(drift) > 2,
            np.sign(drift) * (1 + np.log(np.abs(drift).clip(2) * np.e / 2)),
            drift,
        )
        # Averaging successive kicks (Leimkuhler and Matthews 2013) removes the step's leading
        # bias. The slopes' own noise stands in for part of the kick.
        before, self.kick = self.kick, self.rng.standard_normal(self.kick.shape)
        spread = np.sqrt((2 * size - size**2 * noise).clip(0))
        self.log_times = (self.log_times + drift + spread * (before + self.kick) / 2).clip(None, 80)
