"""Judges readings against what the model and its prior allow."""

from dataclasses import dataclass, fields, replace

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.estimator import DOUBTED_SD, Belief
from t4exp.control.safety.drive import Drive
from t4exp.control.safety.history import History
from t4exp.control.safety.misses import FAR_SD, Miss
from t4exp.control.safety.witness import Witness
from t4exp.settings import Array, Mask

_FITTING_SD = 2.3
_LEAST_SHARE_IN_REPEATS = 0.03  # of the level, by which the model must have moved
_TELLING_SHARE = 0.75  # of the level at which a fault has shown
_TELLING_SD = 4.0
_CONFIRMING = 2  # far readings in a row, on one side. One alone is an outlier.
_LASTING = 3  # far readings in one spell of suspicion, which say as much
_AGREEING = 3  # readings in a row that must fit again


@dataclass(frozen=True)
class Verdict:
    """Of each sensor after its latest reading, with the shape (members, outputs).

    Readings that depart from the witness are still used, as the culture may have changed. Those of
    a sensor that has failed are not.
    """

    is_suspect: Mask  # too little for an alarm, but enough for care
    departs: Mask
    has_failed: Mask
    is_wrong: Mask  # the latest reading, by itself
    expected: Array  # for that
    since_h: Array  # of the first reading that did not fit
    far_run: Array  # with the sign of their side
    far_count: Array  # since it has been suspect
    usable_run: Array
    fitting_run: Array
    fault_share: Array  # of the forecast, by which the faulty readings have missed
    fault_size: Array  # the largest level at which they did

    @property
    def is_distrusted(self) -> Mask:
        """Whose latest reading counts as missing."""
        return self.is_wrong | self.has_failed

    @classmethod
    def at_start(cls, shape: tuple[int, int]) -> "Verdict":
        """Return that of sensors that are all trusted."""
        kinds = [bool if field.type is Mask else float for field in fields(cls)]
        return cls(*(np.zeros(shape, kind) for kind in kinds))

    def where(self, condition: Mask, other: "Verdict") -> "Verdict":
        """Return this one where the condition holds, and the other elsewhere."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Verdict(*(np.where(condition, own, others) for own, others in pairs))


class Monitor:
    """Follows the sensors of a batch."""

    def __init__(self, belief: Belief, factor_max: float) -> None:
        shape = (belief.context.size, len(belief.context.outputs))
        self._largest_share = 1 - 1 / factor_max
        self.witness = Witness(belief)
        self.history = History(shape)
        self._drive = Drive(belief.context)
        self.verdict = Verdict.at_start(shape)

    @np.errstate(all="ignore")  # With no readings to hold it, a witness may run away.
    def screened(self, sample: Sample) -> Sample:
        """Take in a sample, and return it without the readings that must count as missing."""
        before = self.verdict
        is_in_doubt = before.is_suspect | before.departs | (self.history.repeats > 0)
        may_have_misled = is_in_doubt & ~before.has_failed
        is_urgent = before.has_failed | (sample.reading == self.history.latest)
        miss = self.witness.move_on(sample, may_have_misled, is_urgent)
        self._drive.note(sample)
        self.history.note(sample.time_h, sample.reading, miss.noise_sd)
        self.verdict = self._judged(miss).where(np.isfinite(sample.reading), before)
        fails = self.verdict.has_failed & ~before.has_failed
        is_repaired = before.departs & ~self.verdict.departs
        self.witness.restore(fails | is_repaired)

        is_distrusted = self.verdict.is_distrusted
        shown = replace(sample, reading=np.where(is_distrusted, np.nan, sample.reading))
        if sample.blank is not None:
            shown = replace(shown, blank=np.where(is_distrusted, np.nan, sample.blank))
        self.witness.note(shown)
        return shown

    def note_bounds(self, agrees: Mask) -> None:
        """Take in readings such as <0.1 that agree with the forecast. They end no departure."""
        last = self.verdict
        usable_run = last.usable_run + 1
        agreeing = replace(
            last,
            is_wrong=np.zeros_like(agrees),
            far_run=np.zeros(agrees.shape),
            usable_run=usable_run,
            has_failed=last.has_failed & (usable_run < _AGREEING),
        )
        self.verdict = agreeing.where(agrees, last)

    def _judged(self, miss: Miss) -> Verdict:
        """The verdict on each sensor, if it has given a reading."""
        last = self.verdict
        is_as_before, could_tell = self._against_fault(miss)
        lately = self.witness.averaged(miss)
        is_off = miss.is_beyond(DOUBTED_SD)
        is_still_off = lately.is_beyond(_FITTING_SD) | ~could_tell
        is_suspect = is_off | lately.is_beyond(DOUBTED_SD) | (last.is_suspect & is_still_off)

        is_frozen = self._is_frozen(miss)
        is_far = self.witness.lenient(miss).is_beyond(FAR_SD) | is_frozen
        is_wrong = (is_far & self._is_too_far(miss)) | is_frozen
        side = np.where(is_far, np.sign(miss.residual), 0)
        far_run = np.where(side * last.far_run > 0, last.far_run + side, side)
        is_confirmed = np.maximum(np.abs(far_run), is_frozen * self.history.repeats) >= _CONFIRMING
        far_count = is_suspect * (last.far_count + np.abs(side))

        is_usable = ~is_wrong & ~is_as_before
        usable_run = is_usable * (last.usable_run + 1)
        fitting_run = (is_usable & ~is_suspect & could_tell) * (last.fitting_run + 1)
        has_failed = (is_wrong & is_confirmed) | (last.has_failed & (usable_run < _AGREEING))
        still_departs = last.departs & (fitting_run < _AGREEING)
        departs = has_failed | is_confirmed | (far_count >= _LASTING) | still_departs

        was_in_doubt = last.is_suspect | last.is_distrusted | last.departs
        is_in_doubt = is_suspect | departs
        share = miss.residual / miss.expected
        shows_fault = (is_off | is_as_before) & np.isfinite(share)
        return Verdict(
            is_suspect=is_suspect,
            departs=departs,
            has_failed=has_failed,
            is_wrong=is_wrong,
            expected=miss.expected,
            since_h=np.where(was_in_doubt, last.since_h, self.witness.ensemble.time_h),
            far_run=far_run,
            far_count=far_count,
            usable_run=usable_run,
            fitting_run=fitting_run,
            fault_share=is_in_doubt * np.where(shows_fault, share, last.fault_share),
            fault_size=is_in_doubt * np.fmax(last.fault_size, shows_fault * miss.size),
        )

    def _against_fault(self, miss: Miss) -> tuple[Mask, Mask]:
        """Which readings miss much as the faulty ones did, and which could show that at all.

        A witness that has long been blind fits nearly anything, and at a low level a faulty sensor
        reads much as a sound one would. Neither shows a repair.
        """
        if_faulty = self.verdict.fault_share * miss.expected
        is_nearer = np.abs(miss.residual - if_faulty) < np.abs(miss.residual)
        is_beyond_noise = miss.with_sd(miss.noise_sd).is_beyond(DOUBTED_SD)
        is_as_high = miss.size >= _TELLING_SHARE * self.verdict.fault_size
        could_tell = is_as_high | (np.abs(if_faulty) > _TELLING_SD * miss.sd)
        return is_nearer & is_beyond_noise, could_tell

    def _is_too_far(self, miss: Miss) -> Mask:
        """For a culture that has changed."""
        larger_size = np.maximum(miss.size, miss.size_of_reading)
        return np.abs(miss.residual) > self._largest_share * larger_size

    def _is_frozen(self, miss: Miss) -> Mask:
        """The same reading again, though the culture has moved, or from a sensor that had noise."""
        has_moved = miss.is_beyond(DOUBTED_SD, _LEAST_SHARE_IN_REPEATS)
        repeats = self.history.repeats
        has_moved = np.where(repeats > 1, has_moved, miss.is_beyond(FAR_SD))  # Once may be chance.
        is_stuck = self.history.is_stuck(self._drive.is_driven)
        return ((repeats > 0) & (has_moved | self.verdict.is_wrong)) | is_stuck
