//! Which of a file's tags its values carry, and how they are spelled. YAML's own type tags, such as
//! `!!int`, only set a value's type.

use saphyr_parser::Tag;

use crate::error::{Error, Result};
use crate::value::Text;

const CORE_PREFIX: &str = "tag:yaml.org,2002:";
const TYPE_NAMES: [&str; 9] = ["str", "null", "bool", "int", "float", "binary", "timestamp", "map", "seq"];

/// `int` for `!!int`, however that is spelled.
pub(super) fn core_name(tag: &Tag) -> Option<&str> {
    match tag.handle.as_str() {
        "" => tag.suffix.strip_prefix(CORE_PREFIX),
        _ => tag.is_yaml_core_schema().then_some(&tag.suffix),
    }
}

/// The tag that stands in the file as `spelled`, in a form that needs no `%TAG` line; `None` for a
/// type tag.
pub(super) fn carried(tag: &Tag, spelled: &str) -> Option<Text> {
    if spelled == "!" || core_name(tag).is_some_and(|name| TYPE_NAMES.contains(&name)) {
        return None;
    }
    let suffix = spelled.rsplit('!').next().unwrap_or_default();
    Some(match tag.handle.as_str() {
        _ if spelled.starts_with("!<") => spelled.into(),
        "!" => format!("!{suffix}").into(),
        CORE_PREFIX => format!("!!{suffix}").into(),
        prefix => format!("!<{prefix}{suffix}>").into(),
    })
}

/// Refuses a tag that would not read back as itself.
pub(super) fn check(tag: &str) -> Result<()> {
    let verbatim = tag.strip_prefix("!<").and_then(|rest| rest.strip_suffix('>'));
    let name = verbatim.or_else(|| tag.strip_prefix("!!")).or_else(|| tag.strip_prefix('!')).unwrap_or_default();
    let is_legal = |byte: u8| {
        byte.is_ascii_alphanumeric()
            || b"-_#;/?:@&=+$.~*'()%".contains(&byte)
            || (verbatim.is_some() && b"!,[]".contains(&byte))
    };
    let is_escape = |rest: &str| rest.get(..2).is_some_and(|digits| digits.bytes().all(|own| own.is_ascii_hexdigit()));
    if name.is_empty() || !name.bytes().all(is_legal) || !name.split('%').skip(1).all(is_escape) {
        return Err(Error::invalid("that is not a YAML tag; write one as !name, !!name or !<uri>"));
    }
    let core_name = tag.strip_prefix("!!").or_else(|| verbatim?.strip_prefix(CORE_PREFIX));
    if core_name.is_some_and(|name| TYPE_NAMES.contains(&name)) {
        return Err(Error::invalid("that tag only names a type; set the attribute user.type instead"));
    }
    Ok(())
}
