"""Starts the workers of a MultiWorkerMirroredStrategy on this machine."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]


@contextmanager
def workers(*argument_lists, folder=ROOT):
    """One Python process for each list of arguments. Any that is left running is killed."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in argument_lists]
        for free in sockets:
            free.bind(("127.0.0.1", 0))
        cluster = {"worker": [f"127.0.0.1:{free.getsockname()[1]}" for free in sockets]}
    processes = []
    try:
        for index, arguments in enumerate(argument_lists):
            config = {"cluster": cluster, "task": {"type": "worker", "index": index}}
            # gRPC would send even loopback traffic to a proxy that the environment names.
            environment = os.environ | {
                "TF_CONFIG": json.dumps(config),
                "no_grpc_proxy": "127.0.0.1",
            }
            command = [sys.executable, *map(str, arguments)]
            processes.append(subprocess.Popen(command, env=environment, cwd=folder))
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
