//! Files as people save them give the same data as clean ones, and are written back the same way.

use crate::support::mount::Mount;

const FILES: [(&str, &str); 3] = [
    ("json", "{\n\t\"city\": \"Zürich\",\n\t\"port\": 80\n}\n"),
    ("yaml", "# café\ncity: Zürich\nport: 80\t# tab\n"),
    ("toml", "# café\ncity = \"Zürich\"\nport\t= 80\n"),
];

const WAYS: [(&str, &str); 8] = [
    ("clean", "cat"),
    ("bom", r"printf '\xef\xbb\xbf'; cat"),
    ("utf16le", r"printf '\xff\xfe'; iconv -f UTF-8 -t UTF-16LE"),
    ("utf16be", r"printf '\xfe\xff'; iconv -f UTF-8 -t UTF-16BE"),
    ("cp1252", "iconv -f UTF-8 -t CP1252"),
    ("crlf", r"sed 's/$/\r/'"),
    ("unended", "head -c -1"),
    ("notepad", r"printf '\xff\xfe'; sed 's/$/\r/' | iconv -f UTF-8 -t UTF-16LE"),
];

#[test]
fn an_edit_keeps_the_encoding_and_the_line_ends() {
    let mut mount = Mount::unmounted(&[]);
    mount.sh("mkdir expected");
    for (format, text) in FILES {
        std::fs::write(mount.root.join("old"), text).unwrap();
        std::fs::write(mount.root.join("new"), text.replace("Zürich", "Köln").replace("80", "81")).unwrap();
        for (way, save) in WAYS {
            mount.sh(&format!(
                "({save}) < old > store/{way}-{format}.{format}; ({save}) < new > expected/{way}-{format}.{format}"
            ));
        }
    }
    mount.start(&[]);
    let read =
        mount.sh("for hash in mnt/*/; do cat $hash/*; echo Köln > $hash/city; sed -i s/80/81/ ${hash%/}.env; done");
    assert_eq!(read, "Zürich\n80\n".repeat(FILES.len() * WAYS.len()));
    mount.sh("diff -r expected store");
}

#[test]
fn a_view_is_accepted_in_any_encoding() {
    let mount = Mount::new(&[("app.toml", FILES[2].1)], &[]);
    for (port, (way, save)) in WAYS.into_iter().enumerate() {
        mount.sh(&format!("sed s/80/{port}/ <<< '{}' | ({save}) > new; cp new mnt/app.json", FILES[0].1.trim_end()));
        assert_eq!(mount.stored("app.toml"), FILES[2].1.replace("80", &port.to_string()), "{way}");
    }
}

#[test]
fn names_may_have_capitals_spaces_and_accents() {
    let files =
        [("LOUD.JSON", "{\"k\": 1}"), ("short.yml", "k: 1\n"), ("mon café.Toml", "k = 1\n"), ("v1.2.yaml", "k: 1\n")];
    let mount = Mount::new(&files, &[]);
    for (file, text) in files {
        let stem = file.rsplit_once('.').unwrap().0;
        assert!(mount.sh("ls mnt").lines().any(|name| name == file), "{file}");
        assert_eq!(mount.sh(&format!("echo 2 > 'mnt/{stem}/k'; jq .k 'mnt/{stem}.json'")), "2\n");
        assert_eq!([mount.stored(file), mount.read(file)], [text.replace('1', "2"), text.replace('1', "2")]);
    }
}

#[test]
fn the_last_duplicate_counts_with_a_warning() {
    let mount = Mount::new(&[("a.json", r#"{"k": 1, "k": 2}"#), ("b.yaml", "k: 1\nk: 2\n")], &[]);
    assert_eq!(
        mount.sh("cat mnt/{a,b}/k; echo 3 | tee mnt/{a,b}/k; cat store/*"),
        "2\n2\n3\n{\"k\": 1, \"k\": 3}k: 1\nk: 3\n"
    );
    let errors = mount.errors();
    assert!(errors.contains("a.json: warning") && errors.contains("b.yaml: warning"), "{errors}");
}
