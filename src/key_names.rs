//! Keys as file names and back. Only what a file name cannot be, or what would be taken for
//! something else, is escaped.

use std::borrow::Cow;
use std::collections::HashMap;

use parking_lot::Mutex;

use crate::format::Codec;
use crate::value::{Map, Text, Value};

/// The single entry of a hash whose top is a scalar.
pub const TOP_SCALAR: &str = "%value";
const EMPTY_KEY: &str = "%empty";
const ESCAPES: [(&str, char); 6] =
    [("%2F", '/'), ("%00", '\0'), ("%2E", '.'), ("%25", '%'), ("%7E", '~'), ("%23", '#')];
const MAX_NAME_BYTES: usize = 255;
/// A shortened name is a prefix, this mark and a 128-bit hash in hex.
const SHORTENED_MARK: &str = "%~";
const SHORTENED_PREFIX_BYTES: usize = 160;
const HASH_DIGITS: usize = 32;

/// The keys behind the shortened names that were shown, so that `cp` can make them elsewhere.
#[derive(Default)]
pub struct LongNames(Mutex<HashMap<String, Text>>);

impl LongNames {
    /// The name of `key` in a listing of `siblings`.
    pub fn name_of<'a>(&self, key: &'a Text, siblings: &Map) -> Cow<'a, str> {
        let mut name = escape(key);
        if let Some(dot) = view_of_sibling(&name, siblings, self).map(|(stem, _)| stem.len()) {
            let last_dot = name.rfind('.').unwrap_or(dot);
            name.to_mut().replace_range(last_dot..=last_dot, "%2E");
        }
        if name.len() <= MAX_NAME_BYTES {
            return name;
        }
        let end = (0..=SHORTENED_PREFIX_BYTES).rev().find(|end| name.is_char_boundary(*end)).unwrap_or(0);
        let shortened = format!("{}{SHORTENED_MARK}{:032x}", &name[..end], xxhash_rust::xxh3::xxh3_128(key.as_bytes()));
        self.0.lock().insert(shortened.clone(), key.clone());
        shortened.into()
    }

    /// The key that `name` spells, whether or not `map` has it.
    pub fn key_of(&self, name: &str, map: &Map) -> Text {
        if is_shortened(name) {
            if !self.0.lock().contains_key(name) {
                let may_be_long = |key: &&Text| key.len() * 3 > MAX_NAME_BYTES;
                map.iter().map(|(key, _)| key).filter(may_be_long).for_each(|key| drop(self.name_of(key, map)));
            }
            if let Some(key) = self.0.lock().get(name) {
                return key.clone();
            }
        }
        unescape(name)
    }
}

/// If `name` is a view of a directory in `siblings`: that directory's name, and the view's codec.
pub fn view_of_sibling<'a>(name: &'a str, siblings: &Map, long_names: &LongNames) -> Option<(&'a str, Codec)> {
    let known_key = |stem: &str| long_names.0.lock().get(stem).cloned().unwrap_or_else(|| unescape(stem));
    Codec::split_name(name)
        .filter(|(stem, _)| !stem.is_empty() && siblings.get(&known_key(stem)).is_some_and(Value::is_container))
}

/// Whether `name` is how its key is spelled whatever its siblings are. Only such names are cached.
pub fn is_stable(name: &str) -> bool {
    if !name.contains(['%', '.']) {
        return true;
    }
    let key = unescape(name);
    !is_shortened(name) && escape(&key) == name && Codec::split_name(name).is_none()
}

/// If `name` is a swap, lock, autosave or backup file: the name of the file it belongs to.
pub fn owner_of_scratch(name: &str) -> Option<&str> {
    let is_swap_suffix =
        |suffix: &str| matches!(suffix.as_bytes(), [b's', b'w', b'a'..=b'p' | b'x'] | b"swpx" | b"kate-swp");
    let swapped = || {
        name.strip_prefix('.')?.rsplit_once('.').filter(|(_, suffix)| is_swap_suffix(suffix)).map(|(owner, _)| owner)
    };
    let backed_up = || {
        let rest = name.strip_suffix('~')?;
        // `app.yaml.~1~` is a numbered backup, and `.app.yaml.un~` vim's undo file.
        let numbered = rest.rsplit_once(".~").map(|(owner, _)| owner);
        numbered.or_else(|| rest.strip_prefix('.')?.strip_suffix(".un")).or(Some(rest))
    };
    let autosaved = || name.strip_prefix('#')?.strip_suffix('#');
    backed_up()
        .or_else(|| name.strip_prefix(".#"))
        .or_else(autosaved)
        .or_else(swapped)
        .filter(|owner| !owner.is_empty())
}

pub fn is_shortened(name: &str) -> bool {
    name.rsplit_once(SHORTENED_MARK)
        .is_some_and(|(_, hash)| hash.len() == HASH_DIGITS && hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

pub fn escape(key: &str) -> Cow<'_, str> {
    match key {
        "" => return EMPTY_KEY.into(),
        "." => return "%2E".into(),
        ".." => return "%2E%2E".into(),
        _ if !key.contains(['/', '\0', '%', '.', '~', '#']) => return key.into(),
        _ => {}
    }
    let is_reserved = key == EMPTY_KEY || key == TOP_SCALAR || is_shortened(key);
    let is_editors = owner_of_scratch(key).is_some();
    let mut name = String::with_capacity(key.len());
    for (at, character) in key.char_indices() {
        let needs_escape = match character {
            '/' | '\0' => true,
            '%' => is_reserved || ESCAPES.iter().any(|(code, _)| key[at..].starts_with(code)),
            '.' | '#' => is_editors && at == 0,
            '~' => at + 1 == key.len() && is_editors,
            _ => false,
        };
        match ESCAPES.iter().find(|(_, meaning)| needs_escape && *meaning == character) {
            Some((code, _)) => name.push_str(code),
            None => name.push(character),
        }
    }
    name.into()
}

fn unescape(name: &str) -> Text {
    if name == EMPTY_KEY {
        return Text::default();
    }
    let (mut key, mut rest) = (String::new(), name);
    while let Some(at) = rest.find('%') {
        let (code, meaning) = ESCAPES.into_iter().find(|(code, _)| rest[at..].starts_with(code)).unwrap_or(("%", '%'));
        key.push_str(&rest[..at]);
        key.push(meaning);
        rest = &rest[at + code.len()..];
    }
    if key.is_empty() { rest.into() } else { (key + rest).into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_has_a_usable_name_of_its_own() {
        let parts = [
            "%",
            "2",
            "F",
            "E",
            "5",
            "/",
            "\0",
            ".",
            "~",
            "#",
            "empty",
            "value",
            "db",
            ".json",
            ".swp",
            "é",
            &"x".repeat(130),
        ];
        let (names, rng) = (LongNames::default(), &mut fastrand::Rng::with_seed(1));
        for _ in 0..20_000 {
            let key: Text = (0..rng.usize(..5)).map(|_| parts[rng.usize(..parts.len())]).collect();
            let siblings = Map::from_iter([("db".into(), Value::empty_map()), (key.clone(), Value::Null)]);
            let name = names.name_of(&key, &siblings);
            assert_eq!(LongNames::default().key_of(&name, &siblings), key, "{name}");
            assert!(
                !["", ".", "..", TOP_SCALAR].contains(&&*name) && name.len() <= 255 && !name.contains(['/', '\0']),
                "{name}"
            );
            assert!(owner_of_scratch(&name).is_none() && view_of_sibling(&name, &siblings, &names).is_none(), "{name}");
        }
    }
}
