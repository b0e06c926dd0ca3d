"""A Ray cluster of several nodes on loopback that contacts nobody. The Ray tests use this too."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock


@contextmanager
def private_cluster(**head):
    """Ray must not have been imported yet: it reads these settings then."""
    with tempfile.TemporaryDirectory(prefix="q", dir="/tmp", ignore_cleanup_errors=True) as home:
        # With this file in HOME, a Ray head asks no cloud metadata service where it runs.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider:\n  type: local\n")
        settings = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback only
            "RAY_health_check_initial_delay_ms": "0",
            "RAY_health_check_period_ms": "500",
            "RAY_health_check_timeout_ms": "3000",
            "RAY_health_check_failure_threshold": "4",
        }
        with mock.patch.dict(os.environ, settings):
            import ray
            from ray.cluster_utils import Cluster

            if ray.util.get_node_ip_address() != "127.0.0.1":
                raise RuntimeError("Ray was imported before it could be kept to loopback")
            cluster = Cluster(
                initialize_head=True, head_node_args={"include_dashboard": False, **NODE, **head}
            )
            try:
                yield cluster
            finally:
                ray.shutdown()
                cluster.shutdown()


NODE = {"object_store_memory": 100 * 2**20}
