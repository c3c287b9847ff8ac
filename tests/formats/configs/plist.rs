use crate::*;

const VALUE: &str = "{'name': 'é <a> 😀', 'blank': '\\n', 'on': True, 'n': [-1, 300, 2**63, 0.1], 'data': b'\\xff' * 60, \
    'old': datetime(1969, 12, 31, 23, 59, 59), 'leap': datetime(2024, 2, 29, 1, 2, 3), 'none': {}, 'sub': {'name': 'x', 'k': 1}}";

fn python(code: &str, input: &[u8]) -> Vec<u8> {
    let prelude = format!("import sys; from datetime import datetime; from plistlib import *; value = {VALUE}\n");
    run("/usr/bin/python3", &["-c", &(prelude + code)], input)
}

fn written_by_python(kind: &str, change: &str) -> Vec<u8> {
    python(&format!("{change}\nsys.stdout.buffer.write(dumps(value, fmt={kind}, sort_keys=False))"), b"")
}

#[test]
fn plistlib_reads_our_edits_to_both_kinds() {
    let date = |text: &str| Value::DateTime(text.into());
    let ops = [
        set("name", r#"" a & \"b\"\n""#),
        set("on", "false"),
        set("n/4", r#"{"deep": [[], 1.5]}"#),
        remove("n/0"),
        rename("sub/k", "key"),
        set("none/new", r#""x""#),
        remove("data"),
        Op::Set(path("leap"), date("2100-03-01T00:00:00Z")),
    ];
    let change = r#"value.update(name=' a & "b"\n', on=False, n=value['n'][1:] + [{'deep': [[], 1.5]}], none={'new': 'x'},
        sub={'name': 'x', 'key': 1}, leap=datetime(2100, 3, 1)); del value['data']"#;
    let exact = "value.update(uid=UID(300), fine=datetime(2020, 1, 1, 0, 0, 0, 123456), nothing=None)";
    for (kind, extra) in [("FMT_XML", ""), ("FMT_BINARY", exact)] {
        let document = open("plist", written_by_python(kind, extra));
        assert_eq!(document.value().at(&path("old")), Some(&date("1969-12-31T23:59:59Z")));
        assert_eq!(document.value().at(&path("n")), Some(&json("[-1, 300, 9223372036854775808, 0.1]")));
        let edited = edit(&document, &ops).unwrap();
        assert_eq!(*edited.value(), applied(document.value(), &ops));
        python(
            &format!(
                "{extra}\n{change}\nread = loads(sys.stdin.buffer.read(), fmt={kind})\nassert read == value, read"
            ),
            edited.bytes(),
        );
        assert_refused(edit(&document, &[set("on", "18446744073709551616")]), "key on: a property list holds integers");
        assert_refused(
            edit(&document, &[Op::Set(path("old"), date("2024-01-02"))]),
            "key old: a property list holds a date",
        );
    }
    let xml = edit(&open("plist", written_by_python("FMT_XML", "")), &ops).unwrap();
    assert_eq!(String::from_utf8_lossy(xml.bytes()), String::from_utf8_lossy(&written_by_python("FMT_XML", change)));
    python(
        &format!("{change}\nassert loads(sys.stdin.buffer.read()) == value"),
        &encode("plist", xml.value()).unwrap(),
    );
}

#[test]
fn damaged_and_explosive_property_lists_are_refused() {
    let file = written_by_python("FMT_BINARY", "");
    (8..file.len()).for_each(|length| assert_refused(try_open("plist", &file[..length]), "property list"));
    let bomb = written_by_python("FMT_BINARY", "for _ in range(40): value = [value, value]");
    assert_refused(try_open("plist", bomb), "expand past the limit");
    let cycle = written_by_python("FMT_BINARY", "value['self'] = value");
    support::with_daemon_stack(|| assert_refused(try_open("plist", cycle), "nested deeper"));
    for inside in ["<dict><key>a</key></dict>", "<integer>x</integer>", "<array>a</array>", "<set/>", "<true/><true/>"]
    {
        assert_refused(try_open("plist", format!("<plist>{inside}</plist>")), "line 1");
    }
}
