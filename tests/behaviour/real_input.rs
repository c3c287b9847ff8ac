//! Files that other people's programs wrote, through a mount.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::corpus;
use crate::support::mount::Mount;

fn mount_copies(files: &[PathBuf]) -> Mount {
    let mut mount = Mount::unmounted(&[]);
    files.iter().for_each(|file| mount.put(file.file_name().unwrap().to_str().unwrap(), std::fs::read(file).unwrap()));
    mount.start(&[]);
    mount
}

/// Compares a directory or key file with a value that another parser gave. Returns the keys read.
fn compare(path: &Path, expected: &Value) -> usize {
    let children: Vec<(String, &Value)> = match expected {
        Value::Object(map) => map.iter().map(|(key, value)| (file_name(key), value)).collect(),
        Value::Array(items) => items.iter().enumerate().map(|(index, item)| (index.to_string(), item)).collect(),
        scalar => {
            let path = if path.is_dir() { path.join("%value") } else { path.to_owned() };
            let text = std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
            match scalar {
                Value::Null => assert_eq!(text, "", "{path:?}"),
                Value::String(string) => assert_eq!(text, format!("{string}\n"), "{path:?}"),
                Value::Number(number) => assert_eq!(text.trim_end().parse().ok(), number.as_f64(), "{path:?}"),
                other => assert_eq!(text, format!("{other}\n"), "{path:?}"),
            }
            return 1;
        }
    };
    assert_eq!(std::fs::read_dir(path).unwrap().count(), children.len(), "{path:?}");
    children.iter().map(|(name, child)| compare(&path.join(name), child)).sum()
}

fn file_name(key: &str) -> String {
    if key.is_empty() { "%empty".into() } else { key.replace('/', "%2F") }
}

#[test]
fn every_json_and_yaml_corpus_file_reads_as_expected() {
    for (format, expected) in [("json", "json"), ("yaml", "expected")] {
        let Some(files) = corpus(format, format) else { return };
        let mount = mount_copies(&files);
        for file in files {
            let expected = serde_json::from_slice(&std::fs::read(file.with_extension(expected)).unwrap()).unwrap();
            compare(&mount.mnt.join(file.file_stem().unwrap()), &expected);
        }
    }
}

#[test]
fn a_package_lock_and_iso_codes_agree_with_jq_and_take_a_one_line_change() {
    let mut files: Vec<PathBuf> =
        std::fs::read_dir("/usr/share/iso-codes/json").unwrap().map(|entry| entry.unwrap().path()).collect();
    files.push(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/npm/package-lock.json"));
    let mount = mount_copies(&files);
    let mut keys = 0;
    for file in &files {
        let by_jq = serde_json::from_str(&mount.sh(&format!("jq -c . {}", file.display()))).unwrap();
        keys += compare(&mount.mnt.join(file.file_stem().unwrap()), &by_jq);
    }
    assert!(keys > 50_000, "{keys}");
    for (name, key, query) in [
        ("package-lock", "packages/node_modules%2Fexpress/version", r#".packages["node_modules/express"].version"#),
        ("iso_639-3", "639-3/4000/name", r#".["639-3"][4000].name"#),
    ] {
        let original = files.iter().find(|file| file.file_stem().unwrap() == name).unwrap().display();
        let script = format!(
            "echo 5.0 > mnt/{name}/{key}; jq '{query}' store/{name}.json; (diff {original} store/{name}.json || true) | grep -c '^[<>]'"
        );
        assert_eq!(mount.sh(&script), "\"5.0\"\n2\n");
    }
}
