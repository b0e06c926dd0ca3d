# A cluster on Google Cloud: a small on-demand head, and spot workers while there is work.
# Change the lines marked EDIT, then, in the project's top folder:
#   pip install google-api-python-client cryptography && ray up cluster/gcp.yaml
cluster_name: qso
auth_mode: token
max_workers: 8  # EDIT: the most machines that you will pay for, besides the head
idle_timeout_minutes: 5

provider:
  type: gcp
  project_id: PROJECT_ID  # EDIT
  region: us-west1  # EDIT
  availability_zone: us-west1-a  # EDIT
  cache_stopped_nodes: false  # `ray down` deletes the head and its disk

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # it runs the solver and keeps the journal, but does not simulate
    node_config:
      machineType: n2-standard-2
      disks: &disks
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 50
            sourceImage: projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64
  worker:
    min_workers: 0
    resources: {CPU: 8}  # keep it equal to the machine type's; add your own, such as licence: 2
    node_config:
      machineType: n2-standard-8
      disks: *disks
      scheduling: {provisioningModel: SPOT, instanceTerminationAction: DELETE}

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
  - cloud-init status --wait || true  # the first boot holds the lock of apt
  - sudo apt-get update -qq && sudo apt-get -o DPkg::Lock::Timeout=600 install -y -qq python3-venv
  - bash ~/.qso/install.sh  # append the packages that your simulator imports
head_setup_commands:
  - ~/.qso/venv/bin/pip install --quiet -c ~/.qso/source/requirements.lock google-api-python-client cryptography

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --include-dashboard=false --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
