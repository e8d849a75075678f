import shutil
import socket
import subprocess

import pytest
from support import count

from harness.client import Client, until
from harness.cluster import ROOT, free_port, unprivileged


@pytest.fixture
def pooler(db, server):
    port = free_port()
    config = server.folder / f"pgbouncer-{port}.ini"
    config.write_text(f"""[databases]
        app = host=127.0.0.1 port={server.port} dbname={db.connection.info.dbname} user=postgres
        [pgbouncer]
        listen_addr = 127.0.0.1
        listen_port = {port}
        unix_socket_dir =
        auth_type = any
        pool_mode = transaction
        default_pool_size = 4
    """)
    config.chmod(0o644)

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(
        [shutil.which("pgbouncer") or "/usr/sbin/pgbouncer", "-q", config], **unprivileged()
    ) as process:
        until(is_listening)
        yield lambda: Client(f"postgresql://postgres@127.0.0.1:{port}/app", prepare_threshold=None)
        process.terminate()


def test_producers_and_waiting_consumers_work_through_pgbouncer(db, pooler, background):
    def consume(client):
        acked = 0
        while client.wait(["q"], "60s"):
            for claimed in client.claim("q"):
                client.ack(claimed.id, claimed.token)
                if claimed.payload == "stop":
                    return acked
                acked += 1

    def produce(client):
        for _ in range(50):
            with client.connection.transaction():
                client.enqueue("q")

    consumers = [background(consume, pooler()) for _ in range(3)]
    db.until("SELECT count(*) = 3 FROM pg_stat_activity WHERE wait_event = 'Extension' AND query LIKE 'CALL%'")
    for producer in [background(produce, pooler()) for _ in range(6)]:
        producer.result()
    db.run("""SELECT scheduler.enqueue('q', '"stop"', priority => -1) FROM generate_series(1, 3)""")
    assert sum(consumer.result() for consumer in consumers) == 300


@pytest.mark.debian
def test_plproxy_spreads_one_queue_over_two_servers_by_key(new_cluster):
    servers = [new_cluster().start() for _ in range(2)]
    shards = [server.install() for server in servers]
    shards[0].run("CREATE DATABASE router")
    variables = [
        f"-vshard{n}=host=127.0.0.1 port={server.port} dbname=postgres" for n, server in enumerate(servers)
    ]
    psql = [servers[0].bin / "psql", "-X", "-q", "-vON_ERROR_STOP=1", *variables, "-d", servers[0].url("router")]
    subprocess.run([*psql, "-f", ROOT / "examples/plproxy/router.sql"], check=True)
    router = servers[0].connect("router")
    router.run("SELECT enqueue_by_key('q', 'customer ' || n % 10, to_jsonb(n)) FROM generate_series(0, 99) n")
    assert sorted(router.column("SELECT unfinished_jobs('q')")) == sorted(count(shard) for shard in shards)
    handled = {}
    for place, shard in enumerate(shards):
        while batch := shard.claim("q", 100):
            for claimed in batch:
                handled.setdefault((place, claimed.payload % 10), []).append(claimed.payload)
                shard.ack(claimed.id, claimed.token)
    assert {place for place, _ in handled} == {0, 1}
    assert sorted(handled.values()) == [list(range(key, 100, 10)) for key in range(10)]
