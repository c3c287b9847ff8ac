//! Judging a file whose format has only text, such as `.env` or INI. `PORT=80` is all that it can
//! hold for `type: integer`, so a scalar counts as whichever of its readings the schema asks for.

use std::collections::HashSet;

use super::validator::Validator;
use super::violation::{Findings, Violation, path_of};
use crate::value::Value;

const TRUE_WORDS: [&str; 4] = ["true", "yes", "on", "1"];
const FALSE_WORDS: [&str; 4] = ["false", "no", "off", "0"];

/// Each round moves the scalars whose type was rejected on to their next reading.
pub(super) fn examine(validator: &Validator, stored: &Value) -> Findings {
    // A bound such as `maximum` passes over strings, and a schema need not give a type with it.
    let bounded = validator.examine(&with_numbers(stored)).present.into_iter().filter(Violation::is_about_number);
    let is_string = |pointer: &String| matches!(stored.at(&path_of(stored, pointer)), Some(Value::String(_)));
    let mut rejected: HashSet<String> = bounded.map(|violation| violation.pointer).filter(is_string).collect();
    let mut read = stored.clone();
    advance(&mut read, stored, &rejected);
    loop {
        let findings = validator.examine(&read);
        let about_types = findings.tolerated.iter().filter(|violation| violation.is_about_type());
        rejected = about_types.map(|violation| violation.pointer.clone()).collect();
        // Of several alternatives one may take the present reading, and then names the true fault.
        let is_settled = |fault: &&Violation| fault.is_about_number();
        findings.present.iter().filter(is_settled).for_each(|fault| _ = rejected.remove(&fault.pointer));
        if !advance(&mut read, stored, &rejected) {
            return findings;
        }
    }
}

/// Whether any of the scalars at these pointers had a reading left.
fn advance(read: &mut Value, stored: &Value, pointers: &HashSet<String>) -> bool {
    let mut has_changed = false;
    for path in pointers.iter().map(|pointer| path_of(stored, pointer)) {
        if let Some((text, now)) = stored.at(&path).zip(read.at_mut(&path))
            && let Some(next) = readings(text).skip_while(|reading| reading != now).nth(1)
        {
            (*now, has_changed) = (next, true);
        }
    }
    has_changed
}

/// The value itself comes first. Perl has numbers, but they stand for booleans and text as well.
fn readings(value: &Value) -> impl Iterator<Item = Value> + use<> {
    let flag = |text: &str| {
        let is_among = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        (is_among(TRUE_WORDS) || is_among(FALSE_WORDS)).then(|| Value::Bool(is_among(TRUE_WORDS)))
    };
    let others = match value {
        Value::String(text) => [number(value), flag(text), text.is_empty().then_some(Value::Null)],
        Value::Integer(text) | Value::Float(text) => [Some(Value::String(text.clone())), flag(text), None],
        _ => [None, None, None],
    };
    std::iter::once(value.clone()).chain(others.into_iter().flatten())
}

fn number(value: &Value) -> Option<Value> {
    if let Value::String(text) = value { Value::number(text) } else { None }
}

fn with_numbers(value: &Value) -> Value {
    match value {
        Value::List(list) => Value::List(list.iter().map(with_numbers).collect()),
        Value::Map(map) => Value::Map(map.iter().map(|(key, child)| (key.clone(), with_numbers(child))).collect()),
        scalar => number(scalar).unwrap_or_else(|| scalar.clone()),
    }
}
