//! Carries an edit made in a view back to the data, keeping whatever the view could not show.

use std::collections::HashMap;

use super::align::{align_items, renamed_keys};
use super::portable::{unwrap_object, wrap_object};
use super::{List, Map, Text, Value};

/// `original` with the changes from `shown`, its likeness in a view, to `saved`.
pub fn rebase(original: &Value, shown: &Value, saved: &Value) -> Value {
    if shown == saved {
        return original.clone();
    }
    if shown.class().is_none()
        && matches!(shown, Value::Map(map) if unwrap_object(map).is_some())
        && let Some(wrapped) = wrap_object(original)
    {
        return match rebase(&wrapped, shown, saved) {
            Value::Map(map) => unwrap_object(&map).unwrap_or(Value::Map(map)),
            other => other,
        };
    }
    let class = if shown.class() == saved.class() { original.class() } else { saved.class() }.cloned();
    let rebased = match (original, shown, saved) {
        (Value::Map(original), Value::Map(shown), Value::Map(saved)) => {
            Value::Map(rebase_maps(original, shown, saved).with_class(class))
        }
        (Value::List(original), Value::List(shown), Value::List(saved)) if original.len() == shown.len() => {
            Value::List(rebase_lists(original, shown, saved).with_class(class))
        }
        _ if is_reprinted(shown, saved) => original.clone(),
        _ if original.type_of() != shown.type_of() && shown.type_of() == saved.type_of() => {
            with_type_of(original, saved)
        }
        _ => saved.clone(),
    };
    rebased.with_tag(if shown.tag() == saved.tag() { original.tag() } else { saved.tag() })
}

/// Tools such as jq print every number anew, so `1.10` comes back as `1.1` and `1.0` as `1`.
fn is_reprinted(shown: &Value, saved: &Value) -> bool {
    let (Value::Float(before), Value::Float(after) | Value::Integer(after)) = (shown, saved) else { return false };
    before.parse().is_ok_and(|number: f64| {
        after.parse() == Ok(number) && (Value::float(number) == *saved || number.to_string() == after.as_str())
    })
}

/// The view had to show `original` as another type, so an edit there keeps the real one if it can.
fn with_type_of(original: &Value, saved: &Value) -> Value {
    match (original, saved) {
        (Value::Bool(_), Value::Integer(digits)) if digits == "0" || digits == "1" => Value::Bool(digits == "1"),
        _ if original.is_container() || saved.is_container() => saved.clone(),
        _ => Value::from_written(saved.scalar_bytes(), Some(original)),
    }
}

fn rebase_maps(original: &Map, shown: &Map, saved: &Map) -> Map {
    let renamed = renamed_keys(shown, saved);
    let old_names: HashMap<&Text, &Text> = renamed.iter().map(|(key, to)| (*to, *key)).collect();
    let mut added: HashMap<Option<&Text>, Vec<(Text, Value)>> = HashMap::new();
    let mut after = None;
    for (key, value) in saved.iter() {
        let old_name = old_names.get(key).copied().unwrap_or(key);
        if original.contains_key(old_name) {
            after = Some(old_name);
        } else if shown.get(key) != Some(value) {
            added.entry(after).or_default().push((key.clone(), value.clone()));
        }
    }
    let mut entries = added.remove(&None).unwrap_or_default();
    for (key, value) in original.iter() {
        let name = renamed.get(key).copied().unwrap_or(key);
        let kept = match (shown.get(key), saved.get(name)) {
            (Some(shown), Some(saved)) => Some(rebase(value, shown, saved)),
            (Some(_), None) => None,
            (None, Some(saved)) => Some(saved.clone()),
            (None, None) => (!old_names.contains_key(key)).then(|| value.clone()),
        };
        let overwritten = shown.get(key).is_none() && old_names.contains_key(key);
        entries.extend(kept.filter(|_| !overwritten).map(|value| (name.clone(), value)));
        entries.extend(added.remove(&Some(key)).unwrap_or_default());
    }
    entries.into_iter().collect()
}

fn rebase_lists(original: &List, shown: &List, saved: &List) -> List {
    let mut items: Vec<Value> = saved.iter().cloned().collect();
    let mut is_traced = vec![false; items.len()];
    // An item that was only moved is still the original, with all that the view left out.
    let mut moved: HashMap<u64, &Value> = HashMap::new();
    let pairs: Vec<((&Value, &Value), Option<usize>)> =
        original.iter().zip(shown.iter()).zip(align_items(shown, saved)).collect();
    for &((original, shown), place) in &pairs {
        match place.filter(|place| items[*place] == *shown) {
            Some(place) => (items[place], is_traced[place]) = (original.clone(), true),
            None => _ = moved.insert(super::align::fingerprint(shown), original),
        }
    }
    for place in 0..items.len() {
        if !is_traced[place]
            && let Some(original) = moved.get(&super::align::fingerprint(&items[place]))
        {
            (items[place], is_traced[place]) = ((*original).clone(), true);
        }
    }
    for ((original, shown), place) in pairs {
        if let Some(place) = place.filter(|place| !is_traced[*place]) {
            items[place] = rebase(original, shown, &items[place]);
        }
    }
    items.into()
}
