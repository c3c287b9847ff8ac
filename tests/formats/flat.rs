use fastrand::Rng;

use crate::support::properties::{check, edits};
use crate::support::values::{Kinds, ODD_TEXTS, random_map};
use crate::*;

const INI: &str = "; head\nname=app\n\n# the database\n[db]  ; main\n  host = \"a b\" ; where\n  port = 5432\n  empty =\n\n[ui.theme]\ncolour: #fff\nlast = x";
const ENV: &str = "# head\nexport HOST=\"a b\" # where\nPORT=5432\nKEY='one\ntwo'\nEMPTY=\nMIXED=a\\ b'$c'\"\\$d\"\n";
const NESTED: &str =
    r#"{"zip": "007", "db": {"port": 5432, "tls": {"on": true}}, "hosts": ["a", "b"], "none": {}, "nul": "\u0000"}"#;

#[test]
fn stored_files_read_as_strings() {
    let ini = r##"{"name": "app", "db": {"host": "a b", "port": "5432", "empty": ""}, "ui.theme": {"colour": "#fff", "last": "x"}}"##;
    assert_eq!(*open("ini", INI).value(), json(ini));
    let env = r#"{"HOST": "a b", "PORT": "5432", "KEY": "one\ntwo", "EMPTY": "", "MIXED": "a b$c$d"}"#;
    assert_eq!(*open("env", ENV).value(), json(env));
}

#[test]
fn each_edit_changes_only_its_own_text() {
    for (name, op, old, new) in [
        ("ini", set("db/port", "1"), "5432", "1"),
        ("ini", set("db/host", r#""c""#), "a b", "c"),
        ("ini", set("db/empty", r#""x ; y""#), "empty =", "empty = \"x ; y\""),
        ("ini", set("db/user", r#""me""#), "empty =\n", "empty =\n  user = me\n"),
        ("ini", set("top", "true"), "app\n", "app\ntop=true\n"),
        ("ini", set("ui.theme/font", "1"), "last = x", "last = x\nfont = 1"),
        ("ini", set("new", r#"{"k": 1}"#), "last = x", "last = x\n\n[new]\nk=1"),
        ("ini", rename("db", "base"), "[db]", "[base]"),
        ("ini", remove("db/port"), "  port = 5432\n", ""),
        ("ini", remove("ui.theme/last"), "\nlast = x", ""),
        ("env", set("HOST", r#""c""#), "\"a b\"", "\"c\""),
        ("env", set("PORT", r#""$(x) 'y'""#), "5432", r#""\$(x) 'y'""#),
        ("env", set("NEW", "1"), "$d\"\n", "$d\"\nNEW=1\n"),
        ("env", remove("KEY"), "KEY='one\ntwo'\n", ""),
        ("env", rename("HOST", "PEER"), "HOST", "PEER"),
    ] {
        let text = if name == "ini" { INI } else { ENV };
        for newline in ["\n", "\r\n"] {
            let wanted = text.replace(old, new).replace('\n', newline);
            assert_eq!(edited_text(name, &text.replace('\n', newline), std::slice::from_ref(&op)), wanted, "{op:?}");
        }
    }
    let latin1 = edit(&open("ini", b"a = caf\xe9\nb = 1\n"), &[set("b", r#""ü""#)]).unwrap();
    assert_eq!(latin1.bytes().as_ref(), b"a = caf\xe9\nb = \xfc\n");
}

#[test]
fn files_whose_meaning_depends_on_the_reader_do_not_open() {
    for text in
        ["a = 1\na = 2", "[s]\n[s]", "a = 1\n  b = 2", "skip-networking", "!include x", "a = \"open", "[s", "a=1\rb=2"]
    {
        assert_refused(try_open("ini", format!("; head\n{text}")), "line ");
    }
    for text in [
        "A=$B",
        "A=\"${B}\"",
        "A=`b`",
        "A=$(b)",
        "A=b c",
        "A=b;c",
        "A=~/b",
        "A = b",
        ". ./b",
        "A='b",
        "A=1\nA=2",
        "1A=b",
    ] {
        assert_refused(try_open("env", format!("# head\n{text}")), "line ");
    }
    for (name, text) in ["ini", "env"].into_iter().flat_map(|name| [(name, "# c\rA=1\r"), (name, "A=1 # c\rB=2\r")]) {
        assert_refused(try_open(name, text), "a carriage return alone");
    }
}

#[test]
fn what_a_stored_file_cannot_hold_is_refused() {
    assert_refused(edit(&open("ini", INI), &[set("db/pool", "{}")]), "key db/pool: this format cannot nest");
    assert_refused(edit(&open("ini", INI), &[set("name", r#""a\nb""#)]), "key name: an INI value is one line");
    assert_refused(edit(&open("env", ENV), &[set("a-b", "1")]), "key a-b: not a name in this format; use a_b");
    assert_refused(edit(&open("ini", "a = 1\n\u{FEFF}b = 2\n"), &[remove("a")]), "would not read back");
    assert_refused(encode("env", &json(r#"{"a_b": 1, "a": {"b": 2}}"#)), "key a/b: would be named a_b");
    assert_refused(encode("env", &json(r#"{"RANDOM": 1}"#)), "key RANDOM");
    assert_refused(encode("env", &json(NESTED)), "key nul: a shell variable cannot hold");
}

#[test]
fn random_edits_are_stored_exactly_or_refused() {
    for (name, text) in [("ini", INI), ("env", ENV)] {
        let mut stored = 0;
        check(100, edits(Kinds::default(), 1..20), |edits| {
            let mut document = open(name, text);
            for change in edits {
                let op = [change.op(document.value())];
                match edit(&document, &op) {
                    Ok(next) => {
                        let wanted = applied(document.value(), &op);
                        assert_eq!(format(name).approximate(next.value()), format(name).approximate(&wanted));
                        (document, stored) = (next, stored + 1);
                    }
                    Err(error) => {
                        assert!(error.to_string().starts_with("key "), "{error}\n{op:?}\n{:?}", document.bytes())
                    }
                }
            }
        });
        assert!(stored > 400, "{name}: {stored}");
    }
}

#[test]
fn sourcing_the_view_gives_exact_values_and_runs_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = Rng::with_seed(10);
    let mut map = random_map(&mut rng, Kinds::ALL, 0);
    let commands = [
        "$(touch ran)",
        "`touch ran`",
        "'; touch ran; '",
        "\"; touch ran; \"",
        "a[$(touch ran)]",
        "~",
        "a:~",
        "*",
        "\\\n",
    ];
    for (number, text) in commands.iter().chain(ODD_TEXTS).enumerate() {
        map.insert(format!("text{number}"), Value::string(*text));
        map.insert(format!("key {text}"), Value::string("x"));
    }
    for name in ["RANDOM", "OPTIND", "SECONDS", "UID", "PS4", "BASH_ENV", "BASHPID", "_", "LINENO", "HISTCMD"] {
        map.insert(name, Value::string("a[$(touch ran)]"));
    }
    map.insert("random", Value::List((0..200).map(|_| Value::Map(random_map(&mut rng, Kinds::ALL, 2))).collect()));
    let value = Value::Map(map);
    std::fs::write(folder.path().join("view.env"), view("env", &value).unwrap()).unwrap();
    let shown = format("env").approximate(&value);
    for (number, text) in commands.iter().enumerate() {
        assert_eq!(shown.at(&path(&format!("text{number}"))), Some(&Value::string(*text)));
    }
    let prints: String = shown.children().map(|(name, _)| format!("printf '%s\\0' \"${name}\"\n")).collect();
    let wanted: Vec<u8> = shown.children().flat_map(|(_, text)| [text.scalar_bytes(), b"\0"].concat()).collect();
    for shell in ["bash", "dash"] {
        let script = format!("cd '{}'; set -eu; . ./view.env\n{prints}", folder.path().display());
        assert_eq!(run(shell, &[], script.as_bytes()).escape_ascii().to_string(), wanted.escape_ascii().to_string());
    }
    assert!(!folder.path().join("ran").exists());
}

#[test]
fn python_and_php_read_the_ini_view() {
    let text =
        view("ini", &json(r#"{"db": {"host": "a b", "pool": {"size": 5}}, "hosts": ["é", "http://x/y"]}"#)).unwrap();
    let wanted = json(r#"{"db": {"host": "a b"}, "db.pool": {"size": "5"}, "hosts": {"0": "é", "1": "http://x/y"}}"#);
    let python = "import configparser, json, sys; c = configparser.ConfigParser(); c.read_string(sys.stdin.buffer.read().decode()); \
        print(json.dumps({s: dict(c[s]) for s in c.sections()}))";
    let php = "echo json_encode(parse_ini_string(stream_get_contents(STDIN), true), JSON_FORCE_OBJECT);";
    for (program, arguments) in [("/usr/bin/python3", ["-c", python]), ("php", ["-r", php])] {
        assert_eq!(json(&String::from_utf8(run(program, &arguments, &text)).unwrap()), wanted);
    }
    let quoted = json(r#"{"s": {"a": " x ", "b": "x ; y", "c": "\"x\\"}}"#);
    assert_eq!(json(&String::from_utf8(run("php", &["-r", php], &encode("ini", &quoted).unwrap())).unwrap()), quoted);
}

#[test]
fn a_saved_view_reaches_the_nested_keys() {
    let env = "zip=007\ndb_port=5432\ndb_tls_on=true\nhosts_0=a\nhosts_1=b\nnone=\n";
    let ini = "zip = 007\n\n[db]\nport = 5432\n\n[db.tls]\non = true\n\n[hosts]\n0 = a\n1 = b\n\n[none]\n";
    for (name, old, new, op) in [
        ("env", "5432", "1", set("db/port", "1")),
        ("env", "007", "8", set("zip", r#""8""#)),
        ("env", "none=", "none=\ndb_tls_ca_file=x", set("db/tls/ca_file", r#""x""#)),
        ("env", "none=", "none_k=1", set("none/k", "1")),
        ("env", "none=", "none=\nhosts_2=c", set("hosts/2", r#""c""#)),
        ("env", "none=", "none=\nhosts_file=c", set("hosts_file", r#""c""#)),
        ("env", "hosts_0=a\n", "", remove("hosts/0")),
        ("env", "db_tls_on=true\n", "", remove("db/tls")),
        ("env", "none=\n", "", remove("none")),
        ("ini", "true", "false", set("db/tls/on", "false")),
        ("ini", "[none]", "[none]\n[db.pool]\nsize = 5", set("db/pool", r#"{"size": 5}"#)),
        ("ini", "1 = b", "1 = b\n2 = c", set("hosts/2", r#""c""#)),
        ("ini", "on = true\n", "", remove("db/tls/on")),
        ("ini", "[db.tls]\non = true\n", "", remove("db/tls")),
        ("ini", "zip = 007", "[zip]\nk = v", set("zip", r#"{"k": "v"}"#)),
    ] {
        let (text, value) = (if name == "env" { env } else { ini }, json(NESTED));
        assert_eq!(String::from_utf8(view(name, &value).unwrap()).unwrap(), text);
        assert_eq!(
            save_view(name, &value, text.replace(old, new).as_bytes()).unwrap(),
            applied(&value, &[op]),
            "{new}"
        );
    }
    assert_refused(save_view("env", &json(NESTED), format!("{env}db=1").as_bytes()), "key db: names a key");
    assert_refused(save_view("ini", &json(NESTED), ini.replace("1 = b", "x = b").as_bytes()), "key hosts/x");
}

#[test]
fn colliding_names_are_told_apart_reversibly() {
    let value = json(r#"{"a_b": 1, "a": {"b": 2}, "a-b": 3, "UID": 4}"#);
    assert_eq!(view("env", &value).unwrap(), b"a_b=1\na_b_2=2\na_b_3=3\nUID_2=4\n");
    let saved = save_view("env", &value, b"a_b=1\na_b_2=5\na_b_3=6\nUID_2=7\n").unwrap();
    assert_eq!(saved, json(r#"{"a_b": 1, "a": {"b": 5}, "a-b": 6, "UID": 7}"#));
}

#[test]
fn a_new_item_does_not_overwrite_one_in_a_list_with_gaps() {
    let value = applied(&json(r#"{"l": ["a", "b", "c"]}"#), &[remove("l/0")]);
    assert_eq!(save_view("env", &value, b"l_0=b\nl_1=c\nl_2=d\n").unwrap(), json(r#"{"l": ["b", "c", "d"]}"#));
}
