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

# The sample that fixes the gains has about this many elements x frames, so that the time of a fit
# grows slowly with the panel.
FITTED_CHOICES = 2**14
# These are the least and the most frames in that sample. With far fewer, the gains suit the sample
# and clip other frames; more slow the fit in proportion.
FITTED_FRAMES = (256, 512)
# The sample also has this many frames for each group. With about one, the groups' symbols could not
# be told apart in it.
FITTED_FRAMES_PER_GROUP = 8
# The rates come from a fresh sample of this many frames. A smaller one makes them scatter, and a
# larger one slows every trial of "auto".
RATED_FRAMES = 2048
# Under coupling the rated sample is smaller, since a frame costs about ten times more. Frames are
# also corrected in blocks of this size, which bounds the memory.
CORRECTED_FRAMES = 512
# This many frames are offered to `FrameCorrector.fit`. Fewer than its `SAMPLE_FRAMES` would shrink
# its sample, and many more would go unused.
CORRECTOR_FRAMES = 64
# This many elements x frames are checked for rare clipping. A smaller check misses rarer frames,
# though one in a thousand can cost much of the rate at high SINR; a larger one slows each back-off.
CHECKED_CHOICES = 2**19
# About this many of those frames are also rounded, to estimate the rounding error. Only its mean
# power is needed, so more would add time and little else.
ROUNDED_FRAMES = 64
# A frame is wild only if its error power is this many times the mean of errors and noise. Gaussian
# errors pass that once in 22,000 frames; a low ratio would count ordinary frames, and a high one
# miss clipped ones.
WILD_POWER_RATIO = 10
# An error below this share of the signal power, over the number of points, is harmless: in QAM it
# reaches about a quarter of the way to a decision boundary. The rest of the way is kept in hand,
# since a clipped frame also rounds badly.
HARMLESS_ERROR = 0.1
# One back-off multiplies the gains by this, about -0.45 dB. Coarser steps give up more signal than
# is needed, and finer ones repeat the check more often.
BACK_OFF = 0.95
# This bounds the time of backing off, and its depth to about 9 dB. With few steps, it could end
# while frames still clip.
MOST_BACK_OFFS = 20
# Backing off starts only if wild frames lose more than this, and ends at a step that costs more. A
# much lower value chases negligible losses, and a much higher one ignores real ones.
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
        symbols = symbols_of(
            names, some_labels(names, max(frames, FITTED_FRAMES_PER_GROUP * len(names)), seed=0)
        )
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

        sample = self.codes(some_labels(self.names, CORRECTOR_FRAMES, seed=0))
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
    few = symbols[:, :: max(1, symbols.shape[1] // ROUNDED_FRAMES)]
    rounding = np.mean(np.abs(encoder.received(few) - encoder.unrounded(few)) ** 2, axis=1)
    harmless = HARMLESS_ERROR / np.array(sizes_of(names))[groups]

    def judged(option: Encoder) -> tuple[float, float]:
        """The rate less the losses to wild frames, and the largest loss of a user."""
        signal, errors, unwanted = link.split(option.unrounded(symbols))
        unwanted, powers = unwanted + rounding, np.abs(errors) ** 2
        wild = powers > np.maximum(WILD_POWER_RATIO * unwanted, signal * harmless)[:, None]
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
