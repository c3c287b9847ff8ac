"""Writes one key in every way while reading it in every way. Usage: stress.py SEED SECONDS KILLS

Each value is a few lines that name their writer and round, and a last line that says how many there were.
"""

import json
import mmap
import os
import random
import re
import subprocess
import sys
import time
import traceback

SEED, SECONDS, KILLS = int(sys.argv[1]), float(sys.argv[2]), sys.argv[3] == "kills"
MOUNT = os.environ["M"]
KEY, VIEW, FILE = f"{MOUNT}/app/k", f"{MOUNT}/app.json", os.environ["STORE"] + "/app.json"


def record(name, rng):
    count = rng.choice([1, 2, 5, 900])
    return f"{name}\n" * count + f"end {name} {count}\n"


def check(text):
    """An append adds a whole record to another."""
    assert text, "empty"
    at = 0
    for end in re.finditer(r"end (\S+) (\d+)\n", text):
        assert text[at : end.start()] == f"{end[1]}\n" * int(end[2]), f"mixed: {text[at : end.end()][:300]!r}"
        at = end.end()
    assert at == len(text), f"cut: {text[-200:]!r}"


def in_two(descriptor, text, between=lambda: None):
    os.write(descriptor, text[:3].encode())
    between()
    os.write(descriptor, text[3:].encode())


def shell(program, script):
    return lambda text, _: subprocess.run([program, "-ec", script, "-", text[:3], text[3:], KEY], check=True)


def buffered(text, _):
    with open(KEY, "w") as key:
        key.write(text)


def opened(flags, finish=lambda _: None):
    def write(text, _):
        key = os.open(KEY, os.O_WRONLY | flags)
        in_two(key, text)
        finish(key)
        os.close(key)

    return write


def renamed(suffix, before_close):
    def write(text, name):
        temporary = f"{MOUNT}/app/{name}.{suffix}"
        key = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        in_two(key, text, lambda: before_close and os.rename(temporary, KEY))
        os.close(key)
        if not before_close:
            os.rename(temporary, KEY)

    return write


def killed(text, _):
    if (child := os.fork()) == 0:
        in_two(os.open(KEY, os.O_WRONLY | os.O_TRUNC), text, lambda: os.kill(os.getpid(), 9))
    os.waitpid(child, 0)


def plain_read():
    with open(KEY) as key:
        return key.read()


def mapped():
    with open(KEY) as key, mmap.mmap(key.fileno(), 0, access=mmap.ACCESS_READ) as pages:
        return pages[:].decode()


def sent():
    with open(KEY) as key, open(os.memfd_create("copy"), "r+") as copy:
        while os.sendfile(copy.fileno(), key.fileno(), None, 1 << 20):
            pass
        copy.seek(0)
        return copy.read()


def from_json(path):
    with open(path) as file:
        return json.load(file)["k"] + "\n"


WRITERS = [
    shell("bash", '{ printf %s "$1"; printf %s "$2"; } > "$3"'),
    shell("dash", '{ /usr/bin/printf %s "$1"; /usr/bin/printf %s "$2"; } > "$3"'),
    buffered,
    opened(os.O_TRUNC),
    opened(os.O_TRUNC, os.fsync),
    opened(os.O_APPEND),
    *[renamed(suffix, early) for suffix in ("new", "tmp") for early in (False, True)],
    *[killed] * KILLS,
]
READERS = [
    plain_read,
    mapped,
    sent,
    lambda: subprocess.run(["busybox", "cat", KEY], check=True, stdout=subprocess.PIPE, text=True).stdout,
    lambda: from_json(VIEW),
    lambda: from_json(FILE),
]


def work(number):
    rng, deadline, rounds = random.Random(SEED * 100 + number), time.time() + SECONDS, 0
    ways = WRITERS if number < 3 else READERS
    while time.time() < deadline or rounds < len(ways):
        way, name = ways[rounds] if rounds < len(ways) else rng.choice(ways), f"w{number}r{rounds}"
        if ways is WRITERS:
            way(record(name, rng), name)
        else:
            check(way())
        rounds += 1


def start(number):
    if (child := os.fork()) == 0:
        try:
            work(number)
        except (AssertionError, OSError, ValueError, subprocess.SubprocessError):
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return child


children = [start(number) for number in range(6)]
statuses = [os.waitpid(child, 0)[1] for child in children]
assert not any(statuses), f"wait statuses {statuses}"
