# Add your site's account and partition on the command line, or in a copy of this folder:
#   -- --default-resources slurm_account=NAME slurm_partition=NAME
executor: slurm
jobs: 500
retries: 2
latency-wait: 60
keep-going: true
rerun-incomplete: true
local-cores: 2
# A group's jobs run one after another on this many cores.
cores: 1
group-components:
  - short_shards=16
  - solves=8
# The default, sacct, waits for ever on a cluster without accounting, and after scancel.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 10
