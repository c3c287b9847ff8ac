use super::owner_reads;
use crate::support::mount::Mount;
use crate::*;

const JSON5: &str = "// head\n{\n  name: 'it\\'s \"x\"', // why\n  $é\\u0041: \"a\\\nb\\x41\\0\\v\\q\",\n  'q': [0x1F, -0Xa, +1, .5, 5., 1.5e+3,],\u{a0}\n  last: null,\n}\n";

#[test]
fn json5_reads_and_edits_as_its_library_expects() {
    let wanted =
        r#"{"name": "it's \"x\"", "$éA": "abA\u0000\u000bq", "q": [31, -10, 1, 0.5, 5.0, 1.5e+3], "last": null}"#;
    assert_eq!(*open("json5", JSON5).value(), json(wanted));
    let text = JSON5.replace("1.5e+3", "1.5").replace("\\q", "").replace("-0Xa", "-1");
    for (op, old, new) in [
        (set("name", r#""a'b""#), r#"'it\'s "x"'"#, r#""a'b""#),
        (set("new", "1"), "null,\n", "null,\n  new: 1,\n"),
        (set("a b", "1"), "null,\n", "null,\n  \"a b\": 1,\n"),
        (rename("last", "end"), "last", "end"),
        (remove("q/0"), "0x1F, ", ""),
    ] {
        let edited = edited_text("json5", &text, std::slice::from_ref(&op));
        assert_eq!(edited, text.replace(old, new));
        assert_eq!(owner_reads("json5", edited), applied(open("json5", &text).value(), &[op]));
    }
    for bad in
        ["{1a: 1}", "{a: 01}", "{a: .}", "{a: 1e}", "{a: 0x}", "{a: 'b\nc'}", "{a: '\\1'}", "{a: b}", "{a: '\\ud800'}"]
    {
        assert_refused(try_open("json5", bad), "line ");
    }
    support::with_daemon_stack(|| assert_refused(try_open("json5", "{a:".repeat(600)), "nested deeper"));
    assert_refused(try_open("json", "{a: 1}"), "double quotes");
}

#[test]
fn python_s_nan_and_infinity_are_read_and_kept() {
    let text = r#"{"loss": NaN, "low": -Infinity, "high": [Infinity], "n": 1}"#;
    let mount = Mount::new(&[("run.json", text), ("plain.json", r#"{"x": 1.5}"#)], &[]);
    assert_eq!(mount.sh("cat mnt/run/{loss,low,high/0}; echo 2 > mnt/run/n; sync mnt/run"), "nan\n-inf\ninf\n");
    assert_eq!(mount.stored("run.json"), text.replace('1', "2"));
    mount.sh(r#"sed -i s/2/3/ mnt/run.yaml; echo inf > mnt/run/low
        python3 -c 'import json; v = json.load(open("mnt/run.json")); json.dump(v | {"n": 4}, open("mnt/run.json", "w"))'"#);
    assert_eq!(mount.stored("run.json"), text.replace('1', "4").replace('-', ""));
    mount.sh_fails("/bin/echo nan > mnt/plain/x");
}

#[test]
fn a_number_that_only_a_double_changed_is_no_change() {
    let ids = r#"{"id": 1234567890123456789, "round": 10000000000000000000000, "pi": 3.14159265358979323846, "n": 1,
        "rows": [{"k": 2, "id": 9007199254740993}, {"k": 1, "id": -9223372036854775807}]}"#;
    let infinite = ids.replace("3.14159265358979323846", "-Infinity");
    let mount = Mount::new(&[("a.json", ids), ("b.yaml", ids), ("c.json", &infinite)], &[]);
    // Doubles, whichever version of jq is installed.
    let doubles = "walk(if type == \"number\" then . * 1 else . end)";
    for (hash, file, before) in [("a", "a.json", ids), ("b", "b.yaml", ids), ("c", "c.json", &infinite)] {
        mount.sh(&format!(
            "jq '{doubles} | .n = 3 | .rows |= sort_by(.k)' mnt/{hash}.json > new; cp new mnt/{hash}.json"
        ));
        let before = open("json", before).value().clone();
        let rows = Value::List(["rows/1", "rows/0"].iter().map(|at| before.at(&path(at)).unwrap().clone()).collect());
        let stored = open(file.split_once('.').unwrap().1, mount.stored(file));
        assert_eq!(*stored.value(), applied(&before, &[set("n", "3"), Op::Set(path("rows"), rows)]), "{file}");
    }
    // A writer that keeps the other long numbers means this one.
    assert_eq!(mount.sh("sed -i s/56789,/56800,/ mnt/a.json; cat mnt/a/id"), "1234567890123456800\n");
    assert_eq!(mount.sh("jq '.id = 5' mnt/b.json > new; cp new mnt/b.json; cat mnt/b/id"), "5\n");
}

#[test]
fn nan_outlasts_a_save_that_also_rounds_numbers() {
    let text = r#"{"loss": NaN, "low": -Infinity, "n": 1}"#;
    let mount = Mount::new(&[("a.json", text)], &[]);
    mount.sh("jq .n=3 mnt/a.json > new; cp new mnt/a.json");
    assert_eq!(mount.stored("a.json"), text.replace('1', "3"));
    mount.sh("sed -i s/NaN/null/ mnt/a.json");
    assert_eq!(mount.stored("a.json"), text.replace('1', "3").replace("NaN", "null"));
}
