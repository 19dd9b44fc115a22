"""What the server counts for Prometheus. No label holds a name that a user chose."""

from prometheus_client import Counter, Gauge, Histogram

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

HEALTHY = Gauge("graphslam_healthy", "1 while the health check says SERVING.")
CALLS = Counter("graphslam_calls", "Finished calls.", ["method", "code"])
STREAMS = Gauge("graphslam_streams", "Open streams.")
BATCHES = Counter("graphslam_batches", "Acknowledged batches, repeats included.")
BATCH_BYTES = Counter("graphslam_batch_bytes", "Their size.")
ACKNOWLEDGEMENT = Histogram(
    "graphslam_acknowledgement_seconds", "From a batch's arrival to its commit.", buckets=_SECONDS
)
LAG = Histogram(
    "graphslam_estimate_lag_seconds",
    "From the oldest commit that an estimate lacked to the one that has it.",
    buckets=_SECONDS,
)
UPDATE = Histogram(
    "graphslam_update_seconds", "The time of each update.", ["engine"], buckets=_SECONDS
)
LIVE_MAPS = Gauge("graphslam_live_maps", "Maps in memory.")
ESTIMATE_FAILURES = Counter("graphslam_estimate_failures", "Updates that will be tried again.")
