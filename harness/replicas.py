"""A standby and a logical subscriber that follow a server, and fail if they stop or diverge."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import psycopg

from harness.client import Client, until
from harness.cluster import Cluster, trouble

# Recovery compares each page that it replays with the primary's, and stops if they differ.
PRIMARY_SETTINGS = {"wal_level": "logical", "wal_consistency_checking": "all"}
CATCH_UP_SECONDS = 300
# A test may have changed these for its database.
SESSION = (
    "-c timezone=UTC -c datestyle=ISO -c intervalstyle=postgres -c extra_float_digits=1 -c search_path=pg_catalog"
    " -c statement_timeout=0 -c default_transaction_read_only=off -c default_transaction_isolation=read\\ committed"
)
# The subscriber has plain tables and no library, so that only replication writes them. It has none of our roles.
TABLES = """
    SELECT c.oid, relnatts, c.oid::regclass::text AS name,
           string_agg(format('%I %s', attname, CASE WHEN atttypid = 'regrole'::regtype THEN 'text'
                                                    ELSE format_type(atttypid, atttypmod) END),
                      ', ' ORDER BY attnum) AS columns,
           (SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p') AS key,
           string_agg(quote_ident(attname), ', ' ORDER BY attnum)
               FILTER (WHERE atttypid <> 'regrole'::regtype) AS compared
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    WHERE relnamespace = to_regnamespace('scheduler') AND relkind = 'r' AND relpersistence = 'p'
    GROUP BY c.oid ORDER BY c.oid"""
DIGEST = "SELECT '{0.name}', count(*), sum(hashtextextended(ROW({0.compared})::text, 0)) FROM {0.name}"


def session(cluster: Cluster, database: str = "postgres") -> contextlib.closing[Client]:
    return contextlib.closing(cluster.connect(database, options=SESSION))


class Replicas:
    def __init__(self, primary: Cluster):
        self.primary = primary
        self.stack = contextlib.ExitStack()
        self.start()

    def start(self) -> None:
        with session(self.primary) as admin:
            admin.run("SELECT pg_create_physical_replication_slot('standby', true)")
        retry: dict[str, Any] = {"wal_retrieve_retry_interval": "100ms"}
        self.standby = self.stack.enter_context(Cluster(None, self.primary, primary_slot_name="standby", **retry))
        self.subscriber = self.stack.enter_context(Cluster(shared_preload_libraries="", **retry))
        self.standby.start()
        self.subscriber.start()

    def close(self) -> None:
        self.stack.close()

    def replace(self) -> None:
        """Starts afresh, so that one failure does not fail every later test."""
        self.close()
        until(self.primary.is_up, timeout=120)
        with session(self.primary) as admin:
            ours = "FROM pg_replication_slots WHERE slot_name IN ('standby', 'followed')"
            admin.until(f"SELECT count(*) = 0 {ours} AND active")
            admin.run(f"SELECT pg_drop_replication_slot(slot_name) {ours}")
        self.start()

    @contextlib.contextmanager
    def following(self, database: str) -> Iterator[None]:
        """Subscribes to the extension's tables, which must be empty, and afterwards compares all three copies."""
        try:
            tables = self.subscribe(database)
            yield
            self.check(database, tables)
            with session(self.subscriber, database) as subscriber:
                subscriber.run("DROP SUBSCRIPTION followed")
            with session(self.subscriber) as admin:
                admin.run(f"DROP DATABASE {database} WITH (FORCE)")
        except Exception as error:
            error.add_note(f"Standby:\n{self.standby.log()[-2000:]}\nSubscriber:\n{self.subscriber.log()[-2000:]}")
            self.replace()
            raise

    def subscribe(self, database: str) -> list[Any]:
        with session(self.primary, database) as source:
            tables = source.rows(TABLES)
            source.run(f"CREATE PUBLICATION followed FOR TABLE {', '.join(table.name for table in tables)}")
        with session(self.subscriber) as admin:
            admin.run(f"CREATE DATABASE {database}")
        with session(self.subscriber, database) as subscriber:
            subscriber.run("CREATE SCHEMA scheduler")
            for table in tables:
                subscriber.run(f"CREATE TABLE {table.name} ({table.columns}, {table.key})")
            subscriber.run(f"""
                CREATE SUBSCRIPTION followed CONNECTION '{self.primary.url(database)}' PUBLICATION followed
                WITH (copy_data = false, disable_on_error = true)""")
        return tables

    def check(self, database: str, tables: list[Any]) -> None:
        self.check_standby()
        with session(self.primary, database) as source:
            # Logical replication does not follow a test that drops or alters the tables.
            if source.rows(TABLES) == tables:
                # Any INSERT counts as a restore, so the ticker rests until this session ends.
                source.run("INSERT INTO scheduler._pause SELECT 0 WHERE false")
                with session(self.standby, database) as standby, session(self.subscriber, database) as subscriber:
                    self.compare(" UNION ALL ".join(map(DIGEST.format, tables)), source, standby, subscriber)
        assert not (found := trouble(self.subscriber.log())), found

    def compare(self, digest: str, source: Client, standby: Client, subscriber: Client) -> None:
        """A SQL job may still be writing, so a difference counts once the primary has stood still three times."""
        differences: list[dict[str, set[Any]]] = []

        def agree() -> bool:
            expected = set(source.rows(digest))
            self.check_standby()
            self.wait_for_subscriber(subscriber)
            copies = {"standby": standby, "subscriber": subscriber}
            wrong = {name: rows for name, copy in copies.items() if (rows := expected - set(copy.rows(digest)))}
            if wrong and set(source.rows(digest)) == expected:
                differences.append(wrong)
            assert len(differences) < 3, f"these tables of the primary differ on a replica: {wrong}"
            return not wrong

        until(agree, CATCH_UP_SECONDS)

    def flushed_position(self) -> str:
        """A place in the WAL behind every commit so far. Its own commit flushes it."""
        with session(self.primary) as admin:
            return str(admin.value("SELECT pg_logical_emit_message(true, 'flush', '')::text"))

    def check_standby(self) -> None:
        """Waits until it has replayed everything so far."""
        position = self.flushed_position()

        def has_replayed() -> bool:
            assert not (found := trouble(self.standby.log())), found
            with contextlib.suppress(psycopg.OperationalError), session(self.standby) as standby:
                return bool(standby.value("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", position))
            # This raises if it has stopped for good.
            self.standby.is_up()
            return False

        until(has_replayed, CATCH_UP_SECONDS)

    def wait_for_subscriber(self, subscriber: Client) -> None:
        position = self.flushed_position()
        status = """
            SELECT subenabled, received_lsn >= %s::pg_lsn
            FROM pg_subscription JOIN pg_stat_subscription ON subid = oid AND leader_pid IS NULL"""

        def has_applied() -> bool:
            is_enabled, is_level = subscriber.row(status, position)
            assert is_enabled, "the subscriber stopped applying"
            return bool(is_level)

        until(has_applied, CATCH_UP_SECONDS)
