"""A private two-node Slurm on loopback. All its files, ports and daemons are its own."""

import getpass
import os
import secrets
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from tests.command import wait_for

_CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmctldPidFile={folder}/controller.pid
SlurmctldLogFile={folder}/controller.log
SlurmdSpoolDir={folder}/spool-%n
SlurmdPidFile={folder}/%n.pid
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=1 RealMemory=4000
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=1 RealMemory=4000
PartitionName=main Nodes=n1,n2 Default=YES State=UP
"""
# Snakemake's plugin drops SLURM_CONF before its inner srun, so each command sets it again.
_WRAPPER = '#!/bin/sh\nSLURM_CONF="{folder}/slurm.conf" exec "{program}" "$@"\n'
_COMMANDS = ("sacct", "sacctmgr", "sbatch", "scancel", "scontrol", "sinfo", "squeue", "srun")


def _find(name):
    program = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    assert program, f"{name} is missing. Install munge, slurmctld, slurmd and slurm-client."
    return program


def _free_ports():
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        return [server.getsockname()[1] for server in servers]


def _configure(folder):
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    text = _CONFIGURATION.format(folder=folder, host=host, user=user, ports=_free_ports())
    (folder / "slurm.conf").write_text(text)
    for name in ("bin", "state", "spool-n1", "spool-n2"):
        (folder / name).mkdir()
    for name in _COMMANDS:
        (folder / "bin" / name).write_text(_WRAPPER.format(folder=folder, program=_find(name)))
        (folder / "bin" / name).chmod(0o755)
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
    private = {"SLURM_CONF": f"{folder}/slurm.conf", "PATH": f"{folder}/bin:{os.environ['PATH']}"}
    return inherited | private


@contextmanager
def cluster(folder):
    """Yields the environment in which Slurm's commands reach this cluster, and no other."""
    environment = _configure(folder)

    def ask(*command):
        return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

    with ExitStack() as stack:

        def start(name, *arguments):
            daemon = subprocess.Popen([_find(name), *arguments], env=environment)
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists)
        start("slurmctld", "-D")
        for node in ("n1", "n2"):
            start("slurmd", "-D", "-N", node)
        wait_for(lambda: ask("sinfo", "-hN", "-o", "%t").split() == ["idle", "idle"])
        try:
            yield environment
        finally:
            ask("scancel", "--partition=main")
            wait_for(lambda: not ask("squeue", "-h"))
