"""The mapping from labels to states behind a modulator, and behind a table too large to search."""

import math
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.mapping.correction.coupled import FrameCorrector, PanelModel, received_from
from trtc_hw.mapping.model.codes import Codes, predict
from trtc_hw.mapping.model.constellations import Names, sizes_of, symbols_of
from trtc_hw.mapping.model.frames import frames_that_fit, some_labels
from trtc_hw.mapping.search.encoder import Encoder
from trtc_hw.mapping.search.faithful import fit_faithful
from trtc_hw.mapping.search.objective import MARGIN_SHARE, Downlink, Goal
from trtc_hw.mapping.search.optimised import fit_encoder
from trtc_hw.mapping.search.task import Task
from trtc_hw.rates import lowest_in_groups

FITTED_CHOICES = 2**14  # elements x frames in the sample that fixes the gains
FITTED_FRAMES = (256, 512)  # the least and the most in that sample
RATED_FRAMES = 2048  # in the fresh sample that gives the rates
CORRECTED_FRAMES = 512  # the same under coupling, where a frame costs ten times more
CHECKED_CHOICES = 2**19  # elements x frames that are checked for rare clipping
BACK_OFF = 0.95  # of the gains, in one step
MOST_BACK_OFFS = 20
WORTHWHILE_NATS = 0.005


@dataclass(frozen=True, eq=False)
class FrameMapper:
    """States here are by tile."""

    task: Task
    names: Names
    encoder: Encoder
    asked_gains: ComplexArray | None
    corrector: FrameCorrector | None = None

    @classmethod
    def fit(cls, task: Task, method: str, names: Names) -> "FrameMapper":
        """Fix the users' gains on a sample of frames."""
        frames = int(np.clip(FITTED_CHOICES // task.live.size, *FITTED_FRAMES))
        symbols = symbols_of(names, some_labels(names, max(frames, 8 * len(names)), seed=0))
        if method == "faithful":
            return cls(task, names, *fit_faithful(task, symbols))
        goal = Goal.carried(task.problem, names)
        return cls(
            task, names, _backed_off(task, names, goal, fit_encoder(task, goal, symbols)), None
        )

    def under(self, panel_model: PanelModel) -> "FrameMapper":
        """This mapper with each frame corrected for a panel whose cells couple."""
        task = self.task

        def by_tile(patterns: IntArray) -> ComplexArray:
            return panel_model(patterns[:, task.tile_of])

        sample = self.codes(some_labels(self.names, 64, seed=0))
        corrector = FrameCorrector.fit(task.problem, sample, by_tile, task.fields, task.timing)
        asked = None if self.asked_gains is None else self.asked_gains * corrector.factors[:, None]
        return replace(self, asked_gains=asked, corrector=corrector)

    @property
    def table_frames(self) -> int:
        return math.prod(sizes_of(self.names))

    def states(self, labels: IntArray) -> IntArray:
        """frames x tiles x slots, for `labels` (G x frames)."""
        states = self.encoder.responses.states(self.encoder.choose(symbols_of(self.names, labels)))
        if self.corrector is not None:
            for start in range(0, len(states), CORRECTED_FRAMES):
                block = states[start : start + CORRECTED_FRAMES]
                block[:] = self.corrector.correct(block)[0]
        return states

    def received(self, states: IntArray) -> ComplexArray:
        """users x frames, in root watts."""
        if self.corrector is None or not len(states):
            return predict(self.task.fields, states)
        return received_from(self.corrector.panel_model, states)

    def codes(self, labels: IntArray) -> Codes:
        states = self.states(labels)
        return self.task.codes(
            self.names,
            states,
            symbols_of(self.names, labels),
            self.received(states),
            asked_gains=self.asked_gains,
        )

    def rated(self) -> Codes:
        """Fresh frames, enough to give the rates of any run of symbols."""
        frames = RATED_FRAMES if self.corrector is None else CORRECTED_FRAMES
        most = frames_that_fit(len(self.task.asked), self.task.timing.slots)
        return self.codes(some_labels(self.names, min(frames, most), seed=1))


def _backed_off(task: Task, names: Names, goal: Goal, encoder: Encoder) -> Encoder:
    """`encoder` with lower gains, if it clips rare frames that its fit has not seen.

    At high SINR such a frame lands on a wrong point that the receiver is sure of, which costs far
    more than its share of the error power suggests: about its error power over the mean, in nats.
    """
    frames = max(CHECKED_CHOICES // task.live.size, RATED_FRAMES)
    symbols, groups = symbols_of(names, some_labels(names, frames, seed=0)), task.problem.groups
    link = Downlink(encoder.responses.channels.T, symbols[groups], goal)
    few = symbols[:, :: max(1, symbols.shape[1] // 64)]
    rounding = np.mean(np.abs(encoder.received(few) - encoder.unrounded(few)) ** 2, axis=1)
    # A quarter of the way to a decision boundary, squared: a clipped frame also rounds badly.
    harmless = 0.1 / np.array(sizes_of(names))[groups]

    def judged(option: Encoder) -> tuple[float, float]:
        """The rate less the losses to wild frames, and the largest loss of a user."""
        signal, errors, unwanted = link.split(option.unrounded(symbols))
        unwanted, powers = unwanted + rounding, np.abs(errors) ** 2
        wild = powers > np.maximum(10 * unwanted, signal * harmless)[:, None]
        losses = np.mean(powers * wild, axis=1) / unwanted
        sinr = signal / unwanted
        rates = goal.user_rates(sinr)[0] - MARGIN_SHARE * np.log1p(sinr) - losses
        return float(lowest_in_groups(rates, goal.pools).sum()), float(losses.max())

    rate, loss = judged(encoder)
    for _ in range(MOST_BACK_OFFS if loss > WORTHWHILE_NATS else 0):
        lower = replace(encoder, targets=encoder.targets * BACK_OFF)
        lower_rate, lower_loss = judged(lower)
        if lower_rate < rate - WORTHWHILE_NATS:
            break
        if loss == 0:  # one step more, for worse frames than those checked
            return lower
        encoder, rate, loss = lower, lower_rate, lower_loss
    return encoder
