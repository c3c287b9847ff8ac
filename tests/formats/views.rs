use fastrand::Rng;
use persistfs::value::Step;

use crate::support::values::{Kinds, all_paths, random_map, random_value};
use crate::*;

fn names() -> impl Iterator<Item = &'static str> {
    registry::FORMATS.iter().map(|format| format.name())
}

#[test]
fn saving_an_unchanged_view_changes_nothing() {
    for name in names() {
        let mut rng = Rng::with_seed(4);
        for _ in 0..300 {
            let value = Value::Map(random_map(&mut rng, Kinds::ALL, 3));
            let text = view(name, &value).unwrap_or_else(|error| panic!("{name}: {error}\n{value:?}"));
            let saved = save_view(name, &value, &text).unwrap_or_else(|error| panic!("{name}: {error}\n{value:?}"));
            assert_eq!(format!("{saved:?}"), format!("{value:?}"), "{name}");
        }
    }
}

#[test]
fn a_list_or_a_scalar_has_a_view_in_our_own_dialects() {
    for name in ["phpser", "msgpack", "cbor", "bencode", "xml", "ini", "env"] {
        let mut rng = Rng::with_seed(5);
        for _ in 0..200 {
            let value = random_value(&mut rng, Kinds::ALL, 2);
            assert_eq!(save_view(name, &value, &view(name, &value).unwrap()).unwrap(), value, "{name}");
        }
    }
}

#[test]
fn changing_one_string_in_a_view_changes_only_that() {
    for name in names().filter(|name| !["serializer", "bin"].contains(name)) {
        let mut rng = Rng::with_seed(6);
        for _ in 0..300 {
            let value = Value::Map(random_map(&mut rng, Kinds::ALL, 3));
            let maps = all_paths(&value).into_iter().filter(|path| matches!(value.at(path), Some(Value::Map(_))));
            let at = [rng.choice(maps.collect::<Vec<_>>()).unwrap(), vec![Step::Key("probe".into())]].concat();
            let with = |text: &str| applied(&value, &[Op::Set(at.clone(), Value::string(text))]);
            let mut text = view(name, &with("BEFORE")).unwrap();
            let place = text.windows(6).position(|six| six == b"BEFORE").unwrap();
            text[place..place + 6].copy_from_slice(b"BEHIND");
            assert_eq!(save_view(name, &with("BEFORE"), &text).unwrap(), with("BEHIND"), "{name}");
        }
    }
}

#[test]
fn an_empty_file_is_a_map_that_takes_keys() {
    for name in names() {
        let empty = open(name, "");
        assert_eq!(*empty.value(), Value::empty_map(), "{name}");
        for document in [empty, open(name, encode(name, &Value::empty_map()).unwrap())] {
            let filled = edit(&document, &[set("a", r#""x""#), set("b", r#""y""#)]).unwrap();
            assert_eq!(*open(name, filled.bytes()).value(), json(r#"{"a": "x", "b": "y"}"#), "{name}");
        }
    }
}
