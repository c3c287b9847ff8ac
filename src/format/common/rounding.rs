//! Undoes what jq 1.6, JavaScript and other programs that keep every number as a double do to the
//! long numbers that they only pass through, and what jq does to NaN.

use std::collections::{HashMap, HashSet};

use crate::value::{Value, rebase};

/// No number with this many digits or fewer is changed by a double.
const EXACT_DIGITS: usize = 15;

/// The digits of a number without its sign, point, exponent and outer zeros.
fn significant_digits(text: &str) -> String {
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
}

/// A number's nearest double, and whether the number is that double in its shortest digits.
fn as_double(value: &Value) -> Option<(u64, bool)> {
    let (Value::Integer(text) | Value::Float(text)) = value else { return None };
    let number: f64 = text.parse().ok().filter(|number: &f64| !number.is_nan())?;
    // jq prints the largest double for what is past it.
    let double = number.clamp(f64::MIN, f64::MAX);
    let is_shortest = number == double && significant_digits(text) == significant_digits(&format!("{double:e}"));
    Some((double.to_bits(), is_shortest))
}

/// The double for a number that printing that double may not give back.
fn fragile(value: &Value) -> Option<u64> {
    let (Value::Integer(text) | Value::Float(text)) = value else { return None };
    if text.len() <= EXACT_DIGITS && !text.contains(['e', 'E', 'i']) {
        return None;
    }
    // A long round integer comes back as a float, such as `1e+22`.
    let (double, is_shortest) = as_double(value)?;
    (!is_shortest || matches!(value, Value::Integer(_))).then_some(double)
}

/// Visits the scalars of `value`, except where `other` plainly has the same.
fn each_scalar<'a>(value: &'a Value, other: Option<&Value>, visit: &mut impl FnMut(&'a Value)) {
    if other.is_some_and(|other| other.is_plainly_same(value)) {
        return;
    }
    if !value.is_container() {
        return visit(value);
    }
    for (step, child) in value.children() {
        each_scalar(child, other.and_then(|other| other.child(&step)), visit);
    }
}

fn is_nan(value: &Value) -> bool {
    matches!(value, Value::Float(text) if text == "nan")
}

fn rounded(value: &Value, prints: &HashMap<u64, &Value>, keeps_nan: bool) -> Option<Value> {
    if is_nan(value) && !keeps_nan {
        return Some(Value::Null);
    }
    if !value.is_container() {
        return prints.get(&fragile(value)?).map(|print| (*print).clone());
    }
    let mut changed: Option<Value> = None;
    for (step, child) in value.children() {
        if let Some(child) = rounded(child, prints, keeps_nan) {
            *changed.get_or_insert_with(|| value.clone()).at_mut(&[step])? = child;
        }
    }
    changed
}

/// `saved` with the numbers of `original` in place of those that differ from them only by being
/// printed as doubles. `None` if there are none, or if the writer shows that it keeps such digits.
pub fn unrounded(original: &Value, saved: &Value) -> Option<Value> {
    let mut lost = HashSet::new();
    each_scalar(original, Some(saved), &mut |number| lost.extend(fragile(number)));
    if lost.is_empty() {
        return None;
    }
    let is_long =
        |number: &Value| fragile(number).is_some() && as_double(number).is_some_and(|(_, is_shortest)| !is_shortest);
    let mut long = HashSet::new();
    each_scalar(original, None, &mut |number| long.extend(is_long(number).then(|| number.scalar_bytes())));
    let (mut prints, mut is_exact, mut keeps_nan) = (HashMap::new(), false, false);
    each_scalar(saved, None, &mut |number| match as_double(number) {
        Some((double, true)) if lost.contains(&double) => _ = prints.insert(double, number),
        Some((_, false)) => is_exact |= long.contains(number.scalar_bytes()),
        _ => keeps_nan |= is_nan(number),
    });
    // Only rounded numbers show that a null in the place of NaN was not meant.
    let shown = rounded(original, &prints, keeps_nan || prints.is_empty()).filter(|_| !is_exact)?;
    Some(rebase(original, &shown, saved)).filter(|restored| restored != saved)
}
