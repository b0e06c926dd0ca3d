# A cluster on AWS: a small on-demand head, and spot workers while there is work.
# Change the lines marked EDIT, then, in the project's top folder:
#   pip install boto3 && ray up cluster/aws.yaml
cluster_name: qso
auth_mode: token
max_workers: 8  # EDIT: the most machines that you will pay for, besides the head
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2  # EDIT
  cache_stopped_nodes: false  # `ray down` deletes the head and its disk

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # it runs the solver and keeps the journal, but does not simulate
    node_config:
      InstanceType: m6i.large
      # This prints the image of Ubuntu 24.04 in your region:
      #   aws ssm get-parameter --region REGION --query Parameter.Value --name \
      #     /aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      ImageId: &image IMAGE_ID  # EDIT
      BlockDeviceMappings: &disks
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 50, VolumeType: gp3}}
  worker:
    min_workers: 0
    resources: {}  # Ray looks the CPUs up; add your own, such as {licence: 2}
    node_config:
      InstanceType: c6i.2xlarge
      ImageId: *image
      BlockDeviceMappings: *disks
      InstanceMarketOptions: {MarketType: spot}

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
  - ~/.qso/venv/bin/pip install --quiet -c ~/.qso/source/requirements.lock boto3

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --include-dashboard=false --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
