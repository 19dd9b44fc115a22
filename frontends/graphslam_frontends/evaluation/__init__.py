"""How far a path lies from the truth. docs/evaluating.md says how the two are paired."""

from graphslam_frontends.evaluation.files import read_track
from graphslam_frontends.evaluation.scoring import Evaluation, evaluate
from graphslam_frontends.evaluation.tracks import Track

__all__ = ["Evaluation", "Track", "evaluate", "read_track"]
