//! The benchmark's data.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

pub const FLAT_KEYS: usize = 10_000;
/// 1.2 MB
pub const FEW_RECORDS: usize = 7_000;
/// 12 MB
pub const MANY_RECORDS: usize = 70_000;
/// A key that every document of records has.
pub const ONE_KEY: &str = "u3500/name";
pub const ONE_KEY_FOR_JQ: &str = ".u3500.name";

fn pretty(entries: impl Iterator<Item = (String, Value)>) -> String {
    serde_json::to_string_pretty(&entries.collect::<Map<String, Value>>()).unwrap() + "\n"
}

pub fn flat(count: usize) -> String {
    pretty((0..count).map(|n| (format!("k{n}"), json!(format!("value-{n}")))))
}

pub fn flat_paths(directory: &Path, count: usize) -> Vec<PathBuf> {
    (0..count).map(|n| directory.join(format!("k{n}"))).collect()
}

pub fn records(count: usize) -> String {
    let record = |n: usize| {
        let (name, mail) = (format!("Account no. {n}"), format!("{n}@example.org"));
        json!({"id": n, "name": name, "mail": mail, "on": n.is_multiple_of(3), "n": n % 97, "tags": ["a", "b"]})
    };
    pretty((0..count).map(|n| (format!("u{n}"), record(n))))
}

/// The data of `records`, a table each.
pub fn toml_records(count: usize) -> String {
    let record = |n: usize| {
        let (on, rest) = (n.is_multiple_of(3), n % 97);
        format!(
            "[u{n}]\nid = {n}\nname = \"Account no. {n}\"\nmail = \"{n}@example.org\"\non = {on}\nn = {rest}\n\
             tags = [\"a\", \"b\"]\n\n"
        )
    };
    (0..count).map(record).collect()
}

/// The data of `records`, as another program would write it under `<accounts>`.
pub fn xml_records(count: usize) -> String {
    let record = |n: usize| {
        let (on, rest) = (n.is_multiple_of(3), n % 97);
        format!(
            "  <u{n} id=\"{n}\">\n    <name>Account no. {n}</name>\n    <mail>{n}@example.org</mail>\n    \
             <on>{on}</on>\n    <n>{rest}</n>\n    <tags>a</tags>\n    <tags>b</tags>\n  </u{n}>\n"
        )
    };
    format!("<?xml version=\"1.0\"?>\n<accounts>\n{}</accounts>\n", (0..count).map(record).collect::<String>())
}

pub fn as_yaml(json: &[u8]) -> String {
    serde_yaml::to_string(&serde_json::from_slice::<serde_yaml::Value>(json).unwrap()).unwrap()
}

/// JSON lines of 95 bytes.
pub fn write_log(path: &Path, lines: usize) {
    let mut log = std::io::BufWriter::new(std::fs::File::create(path).unwrap());
    for n in 0..lines {
        let id = 100_000_000 + n;
        writeln!(log, r#"{{"id":{id},"level":"info","path":"/orders/{id}","status":200,"note":"paid by check"}}"#)
            .unwrap();
    }
    log.into_inner().unwrap().sync_all().unwrap();
}
