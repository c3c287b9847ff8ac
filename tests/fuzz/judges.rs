//! Second opinions on a file, from readers that are not ours.

use persistfs::format::json::decode_line;
use persistfs::format::yaml;
use persistfs::value::Value;

use crate::likeness::exactly;
use crate::values::from_json;

/// We read more than serde_json does, but what it reads we read alike.
pub fn json(file: &[u8], ours: Option<&Value>) {
    let line = decode_line(file);
    let Ok(theirs) = serde_json::from_slice::<serde_json::Value>(file) else { return };
    // It prints exponents in its own way.
    fn respelled(value: &Value) -> Value {
        match value {
            Value::Integer(digits) | Value::Float(digits) => from_json(&serde_json::from_str(digits).unwrap()),
            Value::List(list) => Value::List(list.iter().map(respelled).collect()),
            Value::Map(map) => Value::Map(map.iter().map(|(key, value)| (key.clone(), respelled(value))).collect()),
            scalar => scalar.clone(),
        }
    }
    let ours = ours.unwrap_or_else(|| panic!("refused: b\"{}\"", file.escape_ascii()));
    assert!(exactly(&from_json(&theirs), &respelled(ours)), "{ours:?}\nis not {theirs}");
    assert_eq!(&line.unwrap(), ours);
}

pub fn toml(file: &[u8], ours: Option<&Value>) {
    // Other encodings are ours alone, and so is nesting past its limit of 80.
    let Some(text) = std::str::from_utf8(file).ok().filter(|text| !text.contains(['\0', '\u{FEFF}'])) else { return };
    match (text.parse::<toml_edit::DocumentMut>(), ours) {
        (Ok(theirs), Some(ours)) => assert!(same_in_toml(theirs.as_item(), ours), "{ours:?}\nis not\n{text}"),
        (Ok(_), None) => panic!("refused:\n{text}"),
        (Err(error), Some(_)) => assert!(error.message().contains("recurs"), "accepted in spite of {error}"),
        (Err(_), None) => {}
    }
}

fn same_in_toml(theirs: &toml_edit::Item, ours: &Value) -> bool {
    let text = String::from_utf8_lossy(ours.scalar_bytes());
    match ours {
        Value::Map(map) => theirs.as_table_like().is_some_and(|table| {
            table.len() == map.len()
                && map.iter().all(|(key, ours)| table.get(key).is_some_and(|it| same_in_toml(it, ours)))
        }),
        Value::List(list) => {
            theirs.get(list.len()).is_none()
                && (theirs.is_array() || theirs.is_array_of_tables())
                && list
                    .iter()
                    .enumerate()
                    .all(|(index, ours)| theirs.get(index).is_some_and(|it| same_in_toml(it, ours)))
        }
        Value::Bytes(bytes) => same_in_toml(theirs, &persistfs::value::portable::wrap_bytes(bytes)),
        // We read either kind of line end as the same.
        Value::String(_) => theirs.as_str().is_some_and(|own| own.replace('\r', "") == text.replace('\r', "")),
        Value::Bool(flag) => theirs.as_bool() == Some(*flag),
        Value::Integer(_) => theirs.as_integer() == Some(text.parse().unwrap()),
        Value::Float(_) => {
            theirs.as_float().is_some_and(|own| text.parse() == Ok(own) || own.is_nan() && text == "nan")
        }
        Value::DateTime(_) => theirs.as_datetime() == Some(&text.parse().unwrap()),
        Value::Null | Value::Tagged(_) => false,
    }
}

pub fn yaml_as_a_whole(input: &[u8], ours: Option<&Value>) {
    let whole = yaml::open_by(yaml::Grain::Whole, input.to_vec().into(), None).ok();
    assert_eq!(ours, whole.as_ref().map(|whole| whole.value()), "in b\"{}\"", input.escape_ascii());
}
