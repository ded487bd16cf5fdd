"""A job on two nodes: two torchrun processes on loopback, each of which can be killed in the middle of its work."""

import multiprocessing
import os
import signal
import socket
import sys

import torch.distributed.run
from helpers import MAIN

from torchleo.core import devices
from torchleo.evaluation.job import Job
from torchleo.learning.training.module import Training

# All nodes are forked from one process, so that the imports are paid for once.
_CONTEXT = multiprocessing.get_context("forkserver")
_PRELOADED = [
    "torch._dynamo",
    "torch.distributed.run",
    "torchleo.cli.main",
    "torchleo.evaluation.comparison",
    "torchleo.learning.training.run",
]


class TwoNodes:
    """Node n runs the command in `folders[n]`. Its output goes to `n.log` in `root`, and its work to `n.work`."""

    def __init__(self, root, folders, arguments, rendezvous="static", restarts=0):
        self.root, self.folders, self.arguments = root, folders, [str(one) for one in arguments]
        self.rendezvous, self.restarts, self.running = rendezvous, restarts, {}
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        root.mkdir(parents=True, exist_ok=True)
        _CONTEXT.set_forkserver_preload(_PRELOADED)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.running.values():
            # torchrun takes its worker with it on SIGTERM, and would not on SIGKILL.
            process.terminate()
            process.join(60)
            process.kill()

    def start(self, node, killed_after=None):
        """With `killed_after`, the node's torchrun and its worker get SIGKILL after that many steps or blocks."""
        options = ["--nnodes=2", f"--max-restarts={self.restarts}", "--local-addr=127.0.0.1"]
        if self.rendezvous == "static":
            options += [f"--node-rank={node}", "--master-addr=127.0.0.1", f"--master-port={self.port}"]
        else:
            options += ["--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{self.port}"]
            options += ["--rdzv-id=test", f"--rdzv-conf=is_host={int(node == 0)}"]
        options += ["--run-path", "--start-method=fork", str(MAIN)]
        self.folders[node].mkdir(parents=True, exist_ok=True)
        task = (self.folders[node], self.root / str(node), options + self.arguments, killed_after)
        self.running[node] = _CONTEXT.Process(target=_node, args=task)
        self.running[node].start()

    def wait(self, node):
        """The exit code of the node's torchrun."""
        self.running[node].join(120)
        assert self.running[node].exitcode is not None, f"node {node} hangs:\n{self.output(node)[-3000:]}"
        return self.running.pop(node).exitcode

    def finish(self):
        """Start the nodes that are not running, and see the job to its end."""
        for node in {0, 1} - self.running.keys():
            self.start(node)
        for node in (0, 1):
            assert self.wait(node) == 0, self.output(node)[-3000:]

    def output(self, node):
        return (self.root / f"{node}.log").read_text(encoding="utf-8")

    def work(self, node):
        """The steps or blocks that the node has begun and was not killed at, in order."""
        return (self.root / f"{node}.work").read_text().splitlines()


def _node(folder, stem, arguments, killed_after):
    os.chdir(folder)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    log = os.open(stem.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    launcher, done, run_block = os.getpid(), [], Job.run

    def note(work):
        if len(done) == killed_after:
            os.kill(launcher, signal.SIGKILL)
            signal.raise_signal(signal.SIGKILL)
        done.append(work)
        with stem.with_suffix(".work").open("a") as file:
            print(work, file=file)

    Training.on_before_backward = lambda self, _: note(self.global_step)
    Job.run = lambda self, block, device: note(block) or run_block(self, block, device)
    devices._BLOCK_FRAMES = 75
    torch.distributed.run.main(arguments)
