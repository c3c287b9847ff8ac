//! Decoded views: reading a log's records in another format, and appending them from one.

use std::fs;
use std::path::Path;

use persistfs::error::Result;
use persistfs::format::{Format, Keyring, json, registry};
use persistfs::logs::can_hold_records;
use persistfs::value::Value;

use crate::folder::{Folder, SESSION, read_all, read_from};

fn format(name: &str) -> &'static dyn Format {
    registry::by_extension(name).unwrap()
}

fn view(folder: &Folder, name: &str) -> Vec<u8> {
    let mut reader = folder.log.read_decoded(format(name)).unwrap();
    let size = reader.size().unwrap();
    let bytes = read_from(&mut reader, 0).unwrap();
    assert_eq!(size, bytes.len() as u64);
    bytes
}

fn append(folder: &Folder, name: &str, text: impl AsRef<[u8]>) -> Result<()> {
    let mut appender = folder.log.appender(Some(format(name)))?;
    text.as_ref().chunks(7).try_for_each(|chunk| appender.write(chunk))?;
    appender.finish()
}

fn sample(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/legacy").join(name)).unwrap()
}

#[test]
fn json_lines_are_records_and_other_lines_strings() {
    let folder = Folder::new("{\"n\":1.10}\nGET /a \"b\"\n\n[1,\n");
    folder.write("e.log", b"\xFF\nhalf");
    let json = "[\n  {\n    \"n\": 1.10\n  },\n  \"GET /a \\\"b\\\"\",\n  \"\",\n  \"[1,\",\n  {\n    \"__BASE64__\": \"/w==\"\n  }\n]\n";
    assert_eq!(String::from_utf8(view(&folder, "json")).unwrap(), json);
    assert!(view(&folder, "yaml").starts_with(b"---\n\"n\": 1.10\n---\nGET /a \"b\"\n---\n\"\"\n---\n"));
    assert_eq!([view(&Folder::new(""), "json"), view(&Folder::new(""), "yaml")], [&b"[]\n"[..], b""]);
}

#[test]
fn every_view_holds_the_records_and_takes_them_back() {
    let names: Vec<&str> =
        registry::FORMATS.iter().filter(|one| can_hold_records(**one)).map(|one| one.name()).collect();
    assert_eq!(names.len(), 12, "{names:?}");
    // The counts at which length prefixes grow.
    for count in [0, 1, 2, 16, 300] {
        let records = ["{\"a\":[1,\"]\"],\"b\":\"Zürich\\nline\"}", "\"text\"", "[2,{\"c\":-3}]", "7"];
        let lines: String = records.iter().cycle().take(count).map(|record| format!("{record}\n")).collect();
        let (source, list) =
            (Folder::new(&lines), lines.lines().map(|line| json::decode_line(line.as_bytes()).unwrap()));
        let list = Value::List(list.collect());
        for name in &names {
            let (bytes, copy) = (view(&source, name), Folder::new(""));
            if count > 1 && *name != "serializer" {
                assert_eq!(format(name).decode(&bytes, &Keyring::default()).unwrap(), list, "{name}");
            }
            append(&copy, name, bytes).unwrap();
            assert_eq!(copy.stored("e.log"), lines, "{name}");
        }
    }
    assert!(Folder::new("").log.read_decoded(format("toml")).is_err());
}

#[test]
fn perl_and_php_read_their_views() {
    let folder = Folder::new("{\"a\":true,\"b\":true}\nplain\n{\"a\":false,\"b\":true}\n");
    for name in ["dumper", "storable", "phpser"] {
        folder.write(name, view(&folder, name));
    }
    let print = r#"print scalar(@$data), $data->[1], map { $_->{a} ? "y" : "n" } @$data[0, 2]"#;
    assert_eq!(folder.sh(&format!("perl -e '$data = do \"./dumper\"; {print}'")), "3plainyn");
    let load = "local $/; $_ = <>; $data = /^pst0/ ? Storable::retrieve(\"storable\") : Storable::thaw($_)";
    assert_eq!(folder.sh(&format!("perl -MStorable -e '{load}; {print}' storable")), "3plainyn");
    let php = folder.sh("php -r 'echo json_encode(unserialize(file_get_contents(\"phpser\")));'");
    assert_eq!(php, r#"[{"a":true,"b":true},"plain",{"a":false,"b":true}]"#);
}

#[test]
fn a_view_can_be_read_at_any_offset_and_acknowledged() {
    let folder = Folder::new(&format!("{}\n", "x".repeat(999)).repeat(4000));
    let whole = view(&folder, "json");
    let mut reader = folder.log.read_client("a", Some(format("json")), SESSION).unwrap();
    for offset in [3_500_001, 7, 3_000_000, 2_900_000, whole.len() - 5, whole.len() + 5] {
        let expected = &whole[offset.min(whole.len())..(offset + 2000).min(whole.len())];
        assert_eq!(reader.read_at(offset as u64, 2000).unwrap(), expected);
    }
    assert!(reader.acknowledge().is_err());
    read_all(&mut reader);
    reader.acknowledge().unwrap();
    assert_eq!(folder.peek("a"), "");
}

#[test]
fn json_takes_arrays_lines_and_pretty_values() {
    let folder = Folder::new("");
    append(&folder, "json", "[1, [2]] []\n{\"a\": 1}{\n  \"b\": 2\n}\n\"c\" 4").unwrap();
    assert_eq!(folder.stored("e.log"), "1\n[2]\n{\"a\":1}\n{\"b\":2}\n\"c\"\n4\n");
}

#[test]
fn a_bad_record_is_named_and_refuses_the_whole_append() {
    let folder = Folder::new("0\n");
    for (name, text, reason) in [
        ("json", "[1,\n {\"a\": nope}, 3]", "record 2: line 2, column 8"),
        ("json", "{\"a\":1}\n{\"a\":2}\n{\"a\":\n", "record 3: line 4"),
        ("json", "[1, 2", "record 2: line 1, column 6: expected , or ]"),
        ("json", "[1,]", "record 2"),
        ("json", "[", "record 1"),
        ("yaml", "# note\n---\na: 1\n---\nb: [\n---\nc: 3\n", "record 2: line"),
        ("yaml", "a: 1\n---\nb: .inf\n", "record 2: key b: JSON has no infinity"),
        ("serializer", "other\n", "record 1"),
    ] {
        let mut appender = folder.log.appender(Some(format(name))).unwrap();
        appender.write(text.as_bytes()).unwrap();
        let refusal = appender.finish().unwrap_err().to_string();
        assert!(refusal.contains(reason) && refusal.contains("no record was appended"), "{text}: {refusal}");
        assert_eq!(appender.unfinished(), text.as_bytes());
    }
    assert_eq!(folder.stored("e.log"), "0\n");
}

#[test]
fn a_text_log_gets_strings_as_they_are_where_that_is_safe() {
    let folder = Folder::new("started\n");
    append(&folder, "json", r#"["stopped", "42", "two\nlines", {"a": 1}]"#).unwrap();
    assert_eq!(folder.stored("e.log"), "started\nstopped\n\"42\"\n\"two\\nlines\"\n{\"a\":1}\n");
}

#[test]
fn an_encrypted_log_stays_encrypted_even_after_rotation() {
    let keyring = Keyring { secret: Some(b"example"[..].into()), ..Keyring::default() };
    let folder = Folder::with_keyring(&sample("serializer-encrypted.dat"), keyring);
    let json = String::from_utf8(view(&folder, "json")).unwrap();
    assert!(json.contains("\"b\": 5"), "{json}");
    folder.rotate("create\ncompress");
    append(&folder, "yaml", "b: 6").unwrap();
    assert_eq!(folder.stored("e.log").split('^').nth(1), sample("serializer-encrypted.dat").split('^').nth(1));
    let read = r#"perl -MData::Serializer -lne 'print Data::Serializer->new(secret => "example")->deserialize($_)->{b}' e.log"#;
    assert_eq!(folder.sh(read), "6\n");

    let locked = Folder::new(&format!("1\n{}", sample("serializer-encrypted.dat")));
    let refusal = read_from(&mut locked.log.read_decoded(format("json")).unwrap(), 0).unwrap_err().to_string();
    assert!(refusal.contains("record 2") && refusal.contains("secret"), "{refusal}");
    assert!(append(&locked, "json", "1").is_err());
}
