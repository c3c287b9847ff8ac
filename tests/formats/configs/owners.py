"""Prints, as a line of JSON for each file, what the program that owns its dialect reads in it.

Usage: owners.py DIALECT FILE...
"""

import configparser
import ctypes
import ctypes.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path


def output(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, **options).stdout.decode()


def add(section, key, value):
    """A repeated key is a list."""
    if key not in section:
        section[key] = value
    elif isinstance(section[key], list):
        section[key].append(value)
    else:
        section[key] = [section[key], value]


def php(file):
    code = "echo json_encode(parse_ini_file($argv[1], true), JSON_THROW_ON_ERROR);"
    return json.loads(output("php", "-n", "-r", code, file))


def git(file):
    found = {}
    for entry in output("git", "config", "--file", file, "--null", "--list").split("\0")[:-1]:
        name, has_value, value = entry.partition("\n")
        section, _, rest = name.partition(".")
        subsection, has_subsection, key = rest.rpartition(".")
        place = found.setdefault(section, {})
        add(place.setdefault(subsection, {}) if has_subsection else place, key, value if has_value else "true")
    return found


def python(file, **options):
    parser = configparser.ConfigParser(default_section="\0", **options)
    parser.optionxform = str
    parser.read(file, encoding="utf-8")
    return {name: dict(parser[name]) for name in parser.sections()}


def systemd(file):
    """Only the settings that systemd prints as it read them."""
    environment = {**os.environ, "SYSTEMD_LOG_LEVEL": "debug"}
    dump = output("systemd-analyze", "verify", "--man=no", file, env=environment)
    unit = dump.split(f"Unit {Path(file).name}:\n")[1].split("\t-> Unit ")[0]
    found = {"Unit": {"Description": re.search(r"\tDescription: (.*)", unit)[1]}, "Service": {}}
    for value in re.findall(r"\tEnvironment: (.*)", unit):
        add(found["Service"], "Environment", value)
    return found


def mysql(file):
    found = {}
    for group in dict.fromkeys(re.findall(r"(?m)^\[(.*)\]", Path(file).read_text())):
        printed = "\n" + output("my_print_defaults", f"--defaults-file={file}", group)
        for option in printed.removesuffix("\n").split("\n--")[1:]:
            key, has_value, value = option.partition("=")
            add(found.setdefault(group, {}), key, value if has_value else None)
    return found


def samba(file):
    found = {}
    for line in output("testparm", "--suppress-prompt", file).split("\n"):
        if line.startswith("["):
            section = found.setdefault(line[1:-1], {})
        elif line.startswith("\t") and not line.startswith("\tidmap"):
            key, _, value = line[1:].partition(" = ")
            section[key] = value
    return found


def desktop(file):
    from gi.repository import GLib

    keys = GLib.KeyFile()
    keys.load_from_file(file, GLib.KeyFileFlags.KEEP_TRANSLATIONS)
    return {
        group: {key: keys.get_string(group, key) for key in keys.get_keys(group)[0]} for group in keys.get_groups()[0]
    }


def editorconfig(file):
    from editorconfig.ini import EditorConfigParser

    parser = EditorConfigParser(str(Path(file).parent / "main.c"))
    parser.read(file)
    return {"root": str(parser.root_file).lower(), "*.[ch]": parser.options}


def openssl(file):
    crypto = ctypes.CDLL(ctypes.util.find_library("crypto"))
    crypto.NCONF_new.restype = ctypes.c_void_p
    crypto.NCONF_get_string.restype = ctypes.c_char_p
    conf = ctypes.c_void_p(crypto.NCONF_new(None))
    assert crypto.NCONF_load(conf, file.encode(), ctypes.byref(ctypes.c_long())) == 1
    found, section = {}, "default"
    for header, key in re.findall(r"(?m)^\[ *(\w+)|^([\w.]+)\s*=", Path(file).read_text()):
        section = header or section
        if key:
            found.setdefault(section, {})[key] = crypto.NCONF_get_string(conf, section.encode(), key.encode()).decode()
    return found


def npmrc(file):
    code = "JSON.stringify(require('/usr/share/nodejs/ini').parse(fs.readFileSync(process.argv[1], 'utf8')))"
    return json.loads(output("node", "-p", code, file))


def supervisor(file):
    """As Supervisor sets up its parser, before it fills in references."""
    return python(file, interpolation=None, inline_comment_prefixes=(";", "#"))


def postgresql(file):
    """The server prints one setting and ends. It takes any name with a dot for an extension's."""
    server = max(Path("/usr/lib/postgresql").glob("*/bin/postgres"), default="postgres")
    place = ["-D", str(Path(file).parent), f"--config-file={file}"]
    names = re.findall(r"(?m)^[\w.]+", Path(file).read_text())
    return {name: output(server, "-C", name, *place).removesuffix("\n") for name in names}


def java(file):
    lines = output("java", "-XX:TieredStopAtLevel=1", str(Path(__file__).with_name("Load.java")), file).splitlines()
    return dict([bytes.fromhex(part).decode() for part in line.split("=")] for line in lines)


def dotenv(file):
    from dotenv import dotenv_values

    return dotenv_values(file, interpolate=False)


def shell(file):
    variables = output("env", "-i", "dash", "-ac", '. "$0"; exec /usr/bin/env -0 -u PWD', file).split("\0")[:-1]
    return dict(variable.split("=", 1) for variable in variables)


def json5(file):
    import json5

    return json5.loads(Path(file).read_text())


READERS = {
    "php-ini": php,
    "gitconfig": git,
    "configparser": python,
    "rawconfigparser": lambda file: python(file, interpolation=None),
    "properties": java,
    **{reader.__name__: reader for reader in (systemd, mysql, samba, desktop, editorconfig, openssl)},
    **{reader.__name__: reader for reader in (dotenv, shell, json5, npmrc, postgresql, supervisor)},
}

if __name__ == "__main__":
    for name in sys.argv[2:]:
        print(json.dumps(READERS[sys.argv[1]](name)))
