"""What a merge did, as fields for JSON and as lines for people."""

from typing import Any

import numpy as np

from graphslam.merging.joining import MergeResult


def describe_merge(result: MergeResult) -> tuple[dict[str, Any], list[str]]:
    maps, lines = [], []
    for placed in result.maps:
        arrays = {"transform": placed.transform.tolist(), "covariance": placed.covariance.tolist()}
        maps.append(vars(placed) | arrays)
        values, sigmas = (
            " ".join(f"{v:.4g}" for v in row)
            for row in (placed.transform.round(9), np.sqrt(np.diag(placed.covariance)))
        )
        where = (
            f"at {values} (sigmas {sigmas}) in the frame of {placed.frame}"
            if placed.joined
            else "not joined"
        )
        lines.append(f"{'Map':<14}{placed.name}: {where}")
    kept, rejected = result.kept_links.tolist(), result.rejected_links.tolist()
    lines.append(f"{'Links':<14}{len(kept):,} kept, {len(rejected):,} rejected")
    return {"maps": maps, "kept_links": kept, "rejected_links": rejected}, lines
