"""One writer of the benchmark: KIND PLACE KEY CHANGES. Each change but a log's is on disk before the next."""

import os
import sqlite3
import sys

kind, place, key, changes = sys.argv[1:]


def write_file(path, text):
    file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
    os.write(file, text.encode())
    os.fsync(file)
    os.close(file)


def write_key(text):
    write_file(f"{place}/{key}", text)


def replace_file(text):
    write_file(f"{place}/{key}.tmp", text)
    os.rename(f"{place}/{key}.tmp", f"{place}/{key}")
    folder = os.open(place, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)


def write_row(text):
    database.execute("insert into state values (?1, ?2) on conflict do update set value = ?2", (key, text))


def append_line(text):
    os.write(log, text.encode())


def reopen_and_append(text):
    file = os.open(place, os.O_WRONLY | os.O_APPEND)
    os.write(file, text.encode())
    os.close(file)


if kind == "append":
    log = os.open(place, os.O_WRONLY | os.O_APPEND)
if kind == "sqlite":
    database = sqlite3.connect(f"{place}/state.db", timeout=600, isolation_level=None)
    database.execute("pragma journal_mode = wal")
    database.execute("pragma synchronous = full")
    database.execute("create table if not exists state (key text primary key, value text) without rowid")

write = {
    "key": write_key,
    "replace": replace_file,
    "sqlite": write_row,
    "append": append_line,
    "reopen": reopen_and_append,
}[kind]
print("ready", flush=True)
sys.stdin.readline()
for number in range(int(changes)):
    write(f"value-{os.getpid()}-{number}\n")
print("done", flush=True)
sys.stdin.read()
