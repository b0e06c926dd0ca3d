# A cluster of your own machines. Change the lines marked EDIT, then, in the project's top folder:
#   ray up cluster/machines.yaml
# Each machine needs ssh, rsync, and the same Python, 3.11 or later, down to the patch version.
cluster_name: qso
auth_mode: token

provider:
  type: local
  head_ip: HEAD_ADDRESS  # EDIT
  worker_ips: [WORKER_ADDRESS, WORKER_ADDRESS]  # EDIT

auth:
  ssh_user: USER  # EDIT
  ssh_private_key: ~/.ssh/qso_cluster  # EDIT: it is copied to the head, so make one for this alone

# qso is installed from this checkout. The paths on the right start at its top folder.
file_mounts:
  ~/.qso/source/qso: qso
  ~/.qso/source/pyproject.toml: pyproject.toml
  ~/.qso/source/requirements.lock: requirements.lock
  ~/.qso/source/README.md: README.md
  ~/.qso/source/LICENSE: LICENSE
  ~/.qso/install.sh: cluster/install.sh
rsync_exclude: ["__pycache__"]

setup_commands:
  - PYTHON=python3 bash ~/.qso/install.sh  # append the packages that your simulator imports

# Under Ray's default autoscaler, v2, the workers of a `local` provider never join.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --include-dashboard=false --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379  # --labels and --resources go here
