//! The config files that people have: which names are recognised, and that the program which owns
//! a file reads back what we wrote. `owners.py` asks those programs.

mod dialects;
mod json_variants;
mod mounted;
mod names;
mod plist;

use crate::*;

/// What the owner of `dialect` reads in each of `files`.
#[track_caller]
fn owner_reads_all(dialect: &str, files: &[impl AsRef<[u8]>]) -> Vec<Value> {
    let folder = tempfile::tempdir().unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/configs/owners.py");
    let mut arguments = vec!["-B".to_owned(), script.to_owned(), dialect.to_owned()];
    for (number, file) in files.iter().enumerate() {
        arguments.push(format!("{}/file{number}.service", folder.path().display()));
        std::fs::write(&arguments[number + 3], file).unwrap();
    }
    let printed = run("/usr/bin/python3", &arguments.iter().map(String::as_str).collect::<Vec<_>>(), b"");
    String::from_utf8(printed).unwrap().lines().map(json).collect()
}

#[track_caller]
fn owner_reads(dialect: &str, file: impl AsRef<[u8]>) -> Value {
    owner_reads_all(dialect, &[file]).remove(0)
}
