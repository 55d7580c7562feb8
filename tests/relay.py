"""relay.py SOCKET PATCHES WORD...: have the server in warm.py run a `poet-hpc` command in this process's place.

The command gets this process's environment, folder, open files and signals, and this ends with its status.
"""

import json
import os
import signal
import socket
import sys

address, patches, *words = sys.argv[1:]
server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
server.connect(address)
files = [0, 1, 2, *([int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else [])]
request = {"words": words, "patches": patches, "environment": dict(os.environ), "folder": os.getcwd(), "files": files}  # noqa: PTH109
socket.send_fds(server, [json.dumps(request).encode()], files)
for number in (signal.SIGUSR1, signal.SIGTERM):
    signal.signal(number, lambda number, _: server.send(bytes([number])))
sys.exit(server.recv(1)[0])
