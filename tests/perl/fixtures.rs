//! The files under ../shared/legacy/serializers, which the real modules wrote.

use std::path::{Path, PathBuf};

use persistfs::format::perl::{Envelope, Serializer};
use persistfs::format::{Format, Keyring};
use persistfs::value::Value;
use serde_json::Value as Json;

use crate::real::*;
use crate::support::corpus;

const BARE: [(&str, &str); 3] = [("denter", "Data::Denter"), ("taxi", "Data::Taxi"), ("wrest", "Config::Wrest")];
/// The module misreads these, though they hold all of the data. We read what it was given.
const MISREAD: [&str; 5] = [
    "denter/multiline-key.denter",
    "denter/multiline-key.serializer",
    "denter/unicode-chars.denter",
    "taxi/scalarref.taxi",
    "taxi/scalarref.serializer",
];

fn files(folder: &str, extension: &str) -> Option<Vec<PathBuf>> {
    corpus(&format!("../legacy/serializers/{folder}"), extension)
}

fn keyring_for(file: &Path, settings: &str) -> Keyring {
    let keyring = keyring(std::fs::read_to_string(file.with_file_name("../secret")).unwrap().trim_end());
    Keyring { envelope: Some(Envelope::choose(settings, &keyring).unwrap().into()), ..keyring }
}

fn with_strings(json: Json) -> Json {
    match json {
        Json::Array(items) => items.into_iter().map(with_strings).collect(),
        Json::Object(entries) => entries.into_iter().map(|(key, child)| (key, with_strings(child))).collect(),
        Json::Number(number) => number.to_string().into(),
        other => other,
    }
}

fn check_reads_and_edits(file: &Path, settings: &str) {
    let (name, bytes, keyring) = (file.display(), std::fs::read(file).unwrap(), keyring_for(file, settings));
    let kind = if MISREAD.iter().any(|end| file.ends_with(end)) { "original" } else { "expected" };
    let wanted: Json = serde_json::from_slice(&std::fs::read(format!("{name}.{kind}.json")).unwrap()).unwrap();
    let document = Serializer.open(bytes.clone().into(), &keyring).unwrap_or_else(|error| panic!("{name}: {error}"));
    assert_eq!(with_strings(as_json(&document.exported().unwrap())), wanted, "{name}");

    let key = if let Value::List(list) = document.value() { list.len().to_string() } else { "zz".into() };
    let (op, mut longer) = (set(&key, r#""new""#), document.value().clone());
    longer.apply(&op).unwrap();
    let edited = edit(&*document, &[op]).unwrap_or_else(|error| panic!("{name}: {error}"));
    let reopened = Serializer.open(edited.bytes().clone(), &keyring).unwrap();
    assert_eq!(*reopened.value(), longer, "{name}");
    assert_eq!(Envelope::of_line(edited.bytes()), Envelope::of_line(&bytes), "{name}");
    // Encryption has a fresh salt, and two zlib libraries need not agree.
    if !document.is_secret() && !String::from_utf8_lossy(&bytes).contains("Compress::Zlib") {
        assert!(*edit(&*reopened, &[remove(&key)]).unwrap().bytes() == bytes, "{name} is not as it was");
    }
}

#[test]
fn every_file_reads_as_expected_and_takes_an_edit() {
    let mut count = 0;
    for folder in ["cipher", "denter", "digester", "no-token", "ppmd", "taxi", "wrest"] {
        let Some(sealed) = files(folder, "serializer") else { return };
        for file in &sealed {
            let encoding = if file.ends_with("b64.serializer") { "b64" } else { "hex" };
            check_reads_and_edits(file, &format!("Data::Dumper|||{encoding}|"));
        }
        count += sealed.len();
    }
    for (extension, serializer) in BARE {
        let bare = files(extension, extension).unwrap();
        bare.iter().for_each(|file| check_reads_and_edits(file, &format!("{serializer}||||")));
        count += bare.len();
    }
    assert!(count >= 155, "only {count} files");
}

#[test]
fn ppmd_streams_are_the_modules_in_both_directions() {
    for file in files("ppmd", "ppmd").unwrap_or_default() {
        let line = |compressor: &str, file: &Path| {
            format!("^Data::Dumper|||hex|{compressor}^{}\n", hex::encode(std::fs::read(file).unwrap())).into_bytes()
        };
        let (packed, plain) = (line("Compress::PPMd", &file), line("", &file.with_extension("ppmd.plain")));
        for (from, compressor, to) in [(&packed, "", &plain), (&plain, "Compress::PPMd", &packed)] {
            let keyring = keyring_for(&file, &format!("Data::Dumper|||hex|{compressor}"));
            assert!(Serializer.copy(from, &keyring).unwrap().as_ref() == Some(to), "{}", file.display());
        }
    }
}

#[test]
fn new_files_have_the_modules_own_bytes() {
    // A value alone does not tell sharing, the writer's options, or how Perl held text that is not ASCII.
    let depends_on_more =
        ["shared.denter", "shared.taxi", "option-", "latin1.denter", "latin1.taxi", "chars.denter", "bytes.wrest"];
    let is_unreadable = ["arrow.denter", "lookalike.denter", "multiline-key.denter", "scalarref.taxi", "/empty.taxi"];
    for (extension, serializer) in BARE {
        let Some(bare) = files(extension, extension) else { return };
        for file in bare {
            let name = file.display().to_string().replace("comment-lookalike", "comment");
            if depends_on_more.iter().chain(&is_unreadable).any(|part| name.contains(part)) {
                continue;
            }
            let (bytes, keyring) =
                (std::fs::read(&file).unwrap(), keyring_for(&file, &format!("{serializer}|||||no-token")));
            let value = Serializer.open(bytes.clone().into(), &keyring).unwrap().exported().unwrap();
            let new = Serializer.encode(&value, &keyring).unwrap_or_else(|error| panic!("{name}: {error}"));
            let undated = |text: &[u8]| {
                let lines = text
                    .split(|byte| *byte == b'\n')
                    .filter(|line| !line.starts_with(b"# Created by Config::Wrest 1.036 at "));
                lines.map(|line| line.escape_ascii().to_string()).collect::<Vec<_>>()
            };
            assert_eq!(undated(&new[..new.len() - 1]), undated(&bytes), "{name}");
        }
    }
}
