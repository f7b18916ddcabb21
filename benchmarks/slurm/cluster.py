"""A real SLURM of one node, on loopback, with its configuration, key and state in one folder."""

import contextlib
import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil
from servers import Process, free_port, until


def ask(*command: str) -> list[str]:
    """Run one of SLURM's commands, and return the words that it prints."""
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


def jobs(*states: str) -> list[str]:
    """Return the ids of the jobs in those states."""
    return ask("squeue", "--noheader", "--format=%i", f"--states={','.join(states)}")


def is_loopback(address: str) -> bool:
    """Tell whether only this machine can reach an IP address."""
    return ipaddress.ip_address(address).is_loopback


def listening(process_ids: list[int]) -> set[str]:
    """Return the IP addresses on which those processes and their descendants listen."""
    addresses = set()
    for parent in map(psutil.Process, process_ids):
        for process in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                sockets = process.net_connections()
                addresses |= {each.laddr.ip for each in sockets if each.status == "LISTEN"}
    return addresses


@contextlib.contextmanager
def slurm(folder: Path) -> Iterator[None]:
    """Start munged, slurmctld and slurmd, and point SLURM's commands at them. Stop all after."""
    host = socket.gethostname()
    if not is_loopback(address := socket.gethostbyname(host)):
        sys.exit(
            f"SLURM would listen on {address}, the address of {host}, which other machines may "
            f"reach. Give {host} the address 127.0.1.1 in /etc/hosts, as Debian does."
        )
    fields = {"controller_port": free_port(), "node_port": free_port(), "folder": folder}
    text = Path(__file__).with_name("slurm.conf").read_text()
    configuration = folder / "slurm.conf"
    configuration.write_text(text.format(host=host.split(".")[0], user=getpass.getuser(), **fields))
    os.environ["SLURM_CONF"] = str(configuration)
    folder.chmod(0o711)  # munged wants its socket to be within anyone's reach.
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with contextlib.ExitStack() as stack:

        def start(program: str, *arguments: str) -> Process:
            return stack.enter_context(Process(shutil.which(program), *arguments, cwd=folder))

        munge = start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        munge.until((folder / "munge.socket").exists)
        controller, node = start("slurmctld", "-D"), start("slurmd", "-D")
        controller.until(lambda: "Running as primary" in controller.output)
        node.until(lambda: ask("sinfo", "--noheader", "--format=%t") == ["idle"])
        try:
            yield
        finally:  # A job is no child of slurmd, and would outlive it.
            ask("scancel", "--partition=batch")
            until(lambda: not jobs("PENDING", "RUNNING", "COMPLETING"))
