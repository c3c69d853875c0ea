"""Monte Carlo studies on simulated channels. docs/studies.md is the manual."""

from trtc_hw.app.studies.built_in import BUILT_IN
from trtc_hw.app.studies.running import StudyResult, run_study

__all__ = ["BUILT_IN", "StudyResult", "run_study"]
