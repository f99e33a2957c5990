"""SQLite, DuckDB and PostgreSQL, in which tests run the queries of `to_sql`."""

import contextlib
import glob
import os
import shutil
import sqlite3
import subprocess
import tempfile

import numpy as np
import pandas as pd
import pytest

DIALECTS = ["sqlite", "duckdb", "postgresql"]
TABLE = 'my "book'
TYPES = {"f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "TIMESTAMP", "O": "TEXT"}


@contextlib.contextmanager
def postgresql():
    """A server of the test's own, which listens only on a socket in its temporary folder."""
    psycopg = pytest.importorskip("psycopg")
    found = sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb")) or [shutil.which("initdb")]
    if found[-1] is None:
        pytest.skip("PostgreSQL's server is not installed")
    programs = os.path.dirname(found[-1])
    # The server refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    # Not pytest's folder, which is closed to other users and too long a path for a socket.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [f"{programs}/{program}", "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "--locale=C")
        options = f"-c listen_addresses='' -k {folder} -p 5432 -F"
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", options, "start")
        try:
            with psycopg.connect(
                host=folder, port=5432, user="test", dbname="postgres", autocommit=True
            ) as db:
                yield db
        finally:
            run("pg_ctl", "-w", "-m", "immediate", "stop")


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _cells(column):
    """A float's NaN stays NaN, which DuckDB and PostgreSQL tell from NULL."""
    if column.dtype.kind in "MO":
        return [None if pd.isna(cell) else str(cell) for cell in column]
    return [None if cell is pd.NA else cell for cell in column.tolist()]


class Database:
    def __init__(self, dialect, connection):
        self.dialect = dialect
        self.connection = connection

    def load(self, policies, types=None):
        """Replace `TABLE`. `types` gives some columns another SQL type than that of their dtype."""
        table = quoted(TABLE)
        types = {name: TYPES[dtype.kind] for name, dtype in policies.dtypes.items()} | (types or {})
        columns = {name: _cells(policies[name]) for name in policies}
        self.connection.execute(f"DROP TABLE IF EXISTS {table}")
        declared = ", ".join(f"{quoted(name)} {type}" for name, type in types.items())
        self.connection.execute(f"CREATE TABLE {table} ({declared})")
        rows = zip(*columns.values(), strict=True)
        if self.dialect == "sqlite":
            self.connection.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(types))})", rows)
        elif self.dialect == "duckdb":
            self.connection.from_arrow(pytest.importorskip("pyarrow").table(columns)).create_view("loaded")
            self.connection.execute(f"INSERT INTO {table} SELECT * FROM loaded")
        else:
            with self.connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)

    def priced(self, prices, policies, types=None, **options):
        """The last column of `prices.to_sql`, by policy.

        NULL is NaN, and the query itself may give no NaN.
        """
        numbered = policies.assign(row_number=np.arange(len(policies)))
        self.load(numbered, types)
        result = self.connection.execute(prices.to_sql(TABLE, self.dialect, **options))
        assert [column[0] for column in result.description][:-1] == list(numbered)
        rows = result.fetchall()
        assert [row[-2] for row in rows] == list(range(len(policies))), "a policy is lost, doubled or moved"
        assert all(row[-1] is None or np.isfinite(row[-1]) for row in rows)
        return np.array([row[-1] for row in rows], float)


@contextlib.contextmanager
def opened(dialect):
    if dialect == "postgresql":
        connecting = postgresql()
    else:
        driver = sqlite3 if dialect == "sqlite" else pytest.importorskip("duckdb")
        connecting = contextlib.closing(driver.connect(":memory:"))
    with connecting as connection:
        yield Database(dialect, connection)
