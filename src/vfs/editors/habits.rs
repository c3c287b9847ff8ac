//! How editors and tools name the files that they make around a save.

use crate::format::Codec;
use crate::value::List;

/// Vim tries 4913, 5036, 5159 and so on to see whether it may create files.
pub fn is_probe(name: &str) -> bool {
    name.parse::<u32>().is_ok_and(|number| (4913..10_000).contains(&number) && (number - 4913) % 123 == 0)
}

/// Names that people give to the first half of `... > tmp && mv tmp file`.
pub fn is_temporary_name(name: &str) -> bool {
    let name = name.trim_start_matches('.');
    name == "tmp" || name.starts_with("tmp.") || name.ends_with(".tmp") || name.contains(".tmp.")
}

/// Whether a file is made the way `mkstemp` makes one.
pub fn is_made_privately(flags: i32, mode: u32) -> bool {
    flags & libc::O_EXCL != 0 && mode & 0o077 == 0
}

/// Whether a name is too short and plain to have a random part. One from `mkstemp` may look so by chance,
/// but that opens for reading too.
pub fn is_made_by_name(name: &str, flags: i32) -> bool {
    let is_word = |part: &str, longest: usize| {
        let letters = part.trim_end_matches(|last: char| last.is_ascii_digit());
        let is_lower = letters.bytes().all(|byte| byte.is_ascii_lowercase());
        (1..=longest).contains(&part.len()) && part.len() - letters.len() <= 3 && is_lower
    };
    let mut parts = name.split(['.', '-']);
    flags & libc::O_ACCMODE != libc::O_RDWR
        && parts.next().is_some_and(|first| is_word(first, 7))
        && parts.all(|part| is_word(part, 5))
}

/// Programs whose unlink is the first half of a replacement. Nothing that they do before it tells them
/// from `rm`. Knowing it only saves a commit: the new key is the same without.
pub fn unlinks_only_to_replace(program: &str) -> bool {
    ["cp", "install", "mv", "tar"].contains(&program)
}

/// The name that this one is the temporary file of, if it is that name and a long random number, as
/// npm's write-file-atomic makes it.
pub fn owner_of_numbered(name: &str) -> Option<&str> {
    let (owner, number) = name.rsplit_once('.')?;
    (number.len() >= 6 && number.bytes().all(|byte| byte.is_ascii_digit())).then_some(owner)
}

/// Whether this is a list item's name with something added, such as `0.new`. It can be no item itself.
pub fn is_made_from_item(name: &str) -> bool {
    let item = name.trim_start_matches('.').split_once(['.', '_', '-']).map(|(item, _)| item);
    item.and_then(List::parse_number).is_some() && Codec::split_name(name).is_none()
}
