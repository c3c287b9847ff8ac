//! Bytes that are no lines: the holes of a writer without `O_APPEND`, and UTF-16.

use std::fs::File;
use std::io::Write;

use persistfs::format::registry;

use crate::folder::{Folder, SESSION, numbered, read_all, read_from};

#[test]
fn the_hole_that_copytruncate_leaves_is_skipped() {
    for (mode, lines) in [("copytruncate", 2), ("copytruncate", 20_000), ("copytruncate\ncompress", 20_000)] {
        let folder = Folder::new("");
        let mut writer = File::create(folder.log.path()).unwrap();
        writer.write_all(numbered(1..=lines).as_bytes()).unwrap();
        folder.take("often");
        folder.take("seldom");
        // The last hole comes after more appended lines than are searched by reading.
        let appended = [String::new(), "a\n".into(), "appended\n".repeat(if lines > 2 { 9000 } else { 0 })];
        for appended in &appended {
            folder.rotate(mode);
            folder.write("e.log", appended);
            writer.write_all(b"own\nlines\n").unwrap();
            assert!(folder.take("often") == format!("{appended}own\nlines\n"), "{mode}");
        }
        let all: String = appended.iter().map(|appended| format!("{appended}own\nlines\n")).collect();
        for read in 0..4 {
            assert!(folder.peek("seldom").lines().eq(all.lines().skip(read)), "{mode}");
            folder.command("seldom", "+1");
        }
    }
}

#[test]
fn a_hole_is_no_line_however_long_and_other_nuls_are_data() {
    let folder = Folder::new("");
    folder.sh("truncate -s 2G e.log; printf '1\\n\\0a\\0\\0\\0\\0\\0\\0\\0\\0\\0b\\n' >> e.log");
    assert_eq!(folder.take("a"), "1\n\0a\0\0\0\0\0\0\0\0\0b\n");
    let view = read_all(&mut folder.log.read_decoded(registry::by_extension("json").unwrap()).unwrap());
    assert!(view.starts_with("[\n  1,\n"), "{view}");
}

#[test]
fn utf16_is_refused_with_the_cause() {
    for encoding in ["UTF-16", "UTF-16LE", "UTF-16BE", "UTF-32"] {
        for text in
            ["started\\r\\nstopped\\r\\n", "上海\\n北京\\n"].iter().take(if encoding == "UTF-32" { 1 } else { 2 })
        {
            let folder = Folder::new("");
            folder.sh(&format!("printf '{text}' | iconv -f UTF-8 -t {encoding} > e.log; cp e.log ../before"));
            let cause = format!("e.log: is {} text", &encoding[..6]);
            assert!(folder.refusal("a").contains(&cause), "{encoding} {text}: {}", folder.refusal("a"));
            assert!(folder.log.appender(None).unwrap().write(b"mixed\n").unwrap_err().to_string().contains(&cause));
            folder.sh("cmp e.log ../before");
        }
    }
    for bytes in [&b"a\0b\0c\n"[..], b"caf\xE9\n\0next\n", b"\xEF\xBB\xBFutf-8\n"] {
        let folder = Folder::new("");
        folder.write("e.log", bytes);
        assert_eq!(read_from(&mut folder.log.read_client("a", None, SESSION).unwrap(), 0).unwrap(), bytes);
    }
}
