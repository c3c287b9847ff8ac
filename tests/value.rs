//! The data model: typing of written text, diff, merge and rebase.

mod support;

use persistfs::value::{DateTimeKind, Delta, ListChange, Map, MapChange, Op, Value, diff, follow, merge, rebase};
use support::properties::{check, edited, edits, map};
use support::values::{Kinds, json, path};

#[test]
fn written_text_gets_the_documented_type() {
    for (previous, written, expected) in [
        ("null", "8080", "8080"),
        ("null", "007", r#""007""#),
        ("null", "1.10", r#""1.10""#),
        ("null", "1.5", "1.5"),
        ("null", "no", r#""no""#),
        ("null", "true", "true"),
        ("null", "123456789012345678901234567890", "123456789012345678901234567890"),
        (r#""x""#, "true", r#""true""#),
        (r#""x""#, "12", r#""12""#),
        ("1.5", "1.10", "1.10"),
        ("1.5", "2", "2"),
        ("1", "1.10", "1.10"),
        ("1", "007", r#""007""#),
        ("true", "3", "3"),
    ] {
        assert_eq!(
            Value::from_written(written.as_bytes(), Some(&json(previous))),
            json(expected),
            "{written} over {previous}"
        );
    }
}

#[test]
fn dates_and_times_are_those_that_toml_edit_accepts() {
    let samples =
        ["2000-02-29T23:59:60.5+23:59", "1900-02-28 00:00z", "2021-04-30t10:20:30", "2024-12-31", "07:32:00.1"];
    let pieces = ["", "0", "1", "2", "3", "4", "6", "9", "-", "+", ":", ".", " ", "T", "Z", "é"];
    for sample in samples {
        for (at, length) in (0..=sample.len()).flat_map(|at| [(at, 0), (at, 1), (at, sample.len())]) {
            for piece in pieces {
                let text = [&sample[..at], piece, sample.get(at + length..).unwrap_or("")].concat();
                let theirs = text.parse().ok().map(|parsed: toml_edit::Datetime| match (parsed.date, parsed.time) {
                    _ if parsed.offset.is_some() => DateTimeKind::WithOffset,
                    (Some(_), Some(_)) => DateTimeKind::Local,
                    (Some(_), None) => DateTimeKind::Date,
                    (None, _) => DateTimeKind::Time,
                });
                assert_eq!(DateTimeKind::of(&text), theirs, "{text}");
            }
        }
    }
}

#[test]
fn a_diff_applied_gives_the_new_value() {
    check(1000, (map(Kinds::ALL, 3), edits(Kinds::ALL, 1..6)), |(old, edits)| {
        let new = edited(&old, &edits);
        for from in [&old, &built_afresh(&old)] {
            assert_eq!(diff(from, &new).map_or(from.clone(), |delta| delta.apply(from).unwrap()), new);
            assert_eq!(rebase(&old, from, &new), new);
        }
    });
}

/// The same data with no numbering in common, so that its lists are aligned by content.
fn built_afresh(value: &Value) -> Value {
    let copy = match value {
        Value::List(list) => Value::List(list.iter().map(built_afresh).collect()),
        Value::Map(map) => Value::Map(map.iter().map(|(key, value)| (key.clone(), built_afresh(value))).collect()),
        scalar => scalar.clone(),
    };
    copy.with_class(value.class().cloned())
}

#[test]
fn copies_of_a_large_map_change_apart_and_differ_where_they_should() {
    let rng = &mut fastrand::Rng::with_seed(1);
    let as_map = |model: &[(String, u32)]| Map::from_iter(model.iter().map(|(key, n)| (key, Value::integer(*n))));
    let mut model: Vec<(String, u32)> = (0..765).map(|n| (format!("k{n}"), n)).collect();
    let mut map = as_map(&model);
    for step in 1000..1800 {
        let (old, old_model, at, fresh) = (map.clone(), model.clone(), rng.usize(..model.len()), format!("k{step}"));
        match rng.u8(..if step < 1100 { 3 } else { 12 }) {
            0 => {
                map.insert(&model[at].0, Value::integer(step));
                model[at].1 = step;
            }
            1 => {
                map.insert(&fresh, Value::integer(step));
                model.push((fresh, step));
            }
            2 => assert!(map.rename(&std::mem::replace(&mut model[at].0, fresh.clone()), fresh.into())),
            _ => assert!(map.remove(&model.remove(at).0).is_some()),
        }
        let (afresh, old_afresh) = (as_map(&model), as_map(&old_model));
        assert!(map.iter().eq(afresh.iter()) && old.iter().eq(old_afresh.iter()), "step {step}");
        assert!(map != old && model.iter().all(|(key, _)| map.contains_key(key)), "step {step}");
        let [old, new, old_afresh] = [old, map.clone(), old_afresh].map(Value::Map);
        assert_eq!(diff(&old, &new), diff(&old_afresh, &new), "step {step}");
    }
}

#[test]
fn diff_sees_renames_and_the_very_item_removed() {
    let rename = MapChange::Rename { key: "b".into(), to: "x".into(), delta: None };
    assert_eq!(diff(&json(r#"{"a":1,"b":2,"c":3}"#), &json(r#"{"a":1,"x":2,"c":3}"#)), Some(Delta::Map(vec![rename])));
    let old = json("[7,7,7]");
    let mut new = old.clone();
    new.apply(&Op::Remove(path("1"))).unwrap();
    assert_eq!(diff(&old, &new), Some(Delta::List(vec![ListChange::Remove { index: 1 }])));
}

#[test]
fn merge_keeps_both_sides() {
    for (base, ours, theirs, expected, conflicts) in [
        (r#"{"a":1,"b":1}"#, r#"{"a":2,"b":1}"#, r#"{"a":1,"b":2,"c":3}"#, r#"{"a":2,"b":2,"c":3}"#, 0),
        (r#"{"a":1}"#, r#"{"a":2}"#, r#"{"a":3}"#, r#"{"a":2}"#, 1),
        (r#"{"a":1}"#, r#"{"a":2}"#, "{}", r#"{"a":2}"#, 1),
        (r#"{"a":{"x":1}}"#, r#"{"b":{"x":1}}"#, r#"{"a":{"x":2}}"#, r#"{"b":{"x":2}}"#, 0),
        (r#"{"a":1}"#, r#"{"b":1}"#, r#"{"a":2}"#, r#"{"b":1}"#, 1),
        ("[1,2,3]", "[1,20,3]", "[0,1,2,3]", "[0,1,20,3]", 0),
        ("[1,2,3]", "[1,3]", "[0,1,2,3]", "[0,1,3]", 0),
        ("[1,2,3]", "[10,2,3]", "[3,2,1]", "[3,2,10]", 0),
        ("[1]", "[1,2]", "[1,3]", "[1,3,2]", 0),
        (
            r#"[{"id":1,"n":0}]"#,
            r#"[{"id":1,"n":5}]"#,
            r#"[{"id":2,"n":9},{"id":1,"n":0,"x":1}]"#,
            r#"[{"id":2,"n":9},{"id":1,"n":5,"x":1}]"#,
            0,
        ),
    ] {
        let merged = merge(&json(base), &json(ours), &json(theirs));
        assert_eq!((merged.value, merged.conflicts.len()), (json(expected), conflicts), "{base} {ours} {theirs}");
    }
}

#[test]
fn a_path_follows_its_item() {
    let old = json(r#"{"hosts":["a","b"]}"#);
    assert_eq!(follow(&old, &json(r#"{"hosts":["new","a","b"]}"#), &path("hosts/1")), Some(path("hosts/2")));
    assert_eq!(follow(&old, &json(r#"{"hosts":["new","a","b"]}"#), &path("hosts/2")), Some(path("hosts/3")));
    assert_eq!(follow(&old, &json(r#"{"hosts":["b"]}"#), &path("hosts/0")), None);
}

#[test]
fn rebase_keeps_what_the_view_hid() {
    let original = json(r#"{"none":null,"version":1.10,"port":80}"#);
    let rebased = rebase(&original, &json(r#"{"version":1.10,"port":"80"}"#), &json(r#"{"version":1.1,"port":"81"}"#));
    assert_eq!(rebased, json(r#"{"none":null,"version":1.10,"port":81}"#));
}
