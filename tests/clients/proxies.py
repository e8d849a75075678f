"""What stands between a client and the server. Both are on loopback."""

import contextlib
import shutil
import socket
import subprocess
import threading

from harness.client import until
from harness.cluster import free_port, unprivileged


def accepts(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True


@contextlib.contextmanager
def pgbouncer(server, database, pool_size):
    """Gives the address of a pooler in transaction mode."""
    port = free_port()
    settings = f"listen_addr=127.0.0.1 listen_port={port} unix_socket_dir= auth_type=any pool_mode=transaction"
    target = f"app = host=127.0.0.1 port={server.port} dbname={database} user=postgres pool_size={pool_size}"
    path = server.folder / f"clients-{port}.ini"
    path.write_text("\n".join(["[databases]", target, "[pgbouncer]", *settings.split(), ""]))
    path.chmod(0o644)
    process = subprocess.Popen([shutil.which("pgbouncer") or "/usr/sbin/pgbouncer", "-q", path], **unprivileged())
    try:
        until(lambda: accepts(port))
        yield f"postgresql://postgres@127.0.0.1:{port}/app"
    finally:
        process.kill()
        process.wait()


class Relay:
    """Its connections can go silent, as after a dropped route: no data, and no reset."""

    def __init__(self, port):
        self.target = ("127.0.0.1", port)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.sockets, self.silent = [], set()
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                pair = self.listener.accept()[0], socket.create_connection(self.target)
                self.sockets += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self.forward, args=ends, daemon=True).start()

    def forward(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if source not in self.silent:
                    sink.sendall(data)
            if source not in self.silent:
                sink.shutdown(socket.SHUT_WR)

    def silence(self):
        """Later connections work."""
        self.silent = set(self.sockets)

    def close(self):
        for each in [self.listener, *self.sockets]:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
