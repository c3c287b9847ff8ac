//! Property and class names. PHP marks visibility with NULs; keys show it as `print_r` does:
//! `total:protected` and `id:Cart:private`.

use std::borrow::Cow;

/// The only key of an enum case, whose class is the enum.
pub(super) const CASE_KEY: &str = "__CASE__";
/// The only key of an object that wrote its own payload through `Serializable`.
pub(super) const PAYLOAD_KEY: &str = "__SERIALIZED__";

const PROTECTED: &str = ":protected";
const PRIVATE: &str = ":private";
/// Added only to a public name that would otherwise read as one of the others.
const PUBLIC: &str = ":public";

pub(super) fn is_class_name(name: &str) -> bool {
    let is_allowed = |character: char| character.is_ascii_alphanumeric() || "_\\".contains(character);
    !name.is_empty() && !name.starts_with('\\') && name.chars().all(|one| is_allowed(one) || !one.is_ascii())
}

/// The scope (`*` or a class) and the bare name of a key that is not public.
fn split_key(key: &str) -> Option<(&str, &str)> {
    if let Some(name) = key.strip_suffix(PROTECTED) {
        return Some(("*", name));
    }
    let (name, class) = key.strip_suffix(PRIVATE)?.rsplit_once(':')?;
    is_class_name(class).then_some((class, name))
}

fn looks_scoped(name: &str) -> bool {
    split_key(name.trim_end_matches(PUBLIC)).is_some()
}

pub(super) fn key_of_property(property: &str) -> Cow<'_, str> {
    match property.strip_prefix('\0').and_then(|rest| rest.split_once('\0')) {
        Some(("*", name)) => format!("{name}{PROTECTED}").into(),
        Some((class, name)) if is_class_name(class) => format!("{name}:{class}{PRIVATE}").into(),
        _ if looks_scoped(property) => format!("{property}{PUBLIC}").into(),
        _ => property.into(),
    }
}

pub(super) fn property_of_key(key: &str) -> Cow<'_, str> {
    match split_key(key) {
        Some((scope, name)) => format!("\0{scope}\0{name}").into(),
        None => key.strip_suffix(PUBLIC).filter(|name| looks_scoped(name)).unwrap_or(key).into(),
    }
}

/// The integer that PHP makes of this array key, if it does.
pub(super) fn integer_key(key: &str) -> Option<i64> {
    key.parse().ok().filter(|number: &i64| number.to_string() == key)
}
