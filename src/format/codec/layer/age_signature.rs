//! How an age file starts, which a build without the feature `age` must know as well.

const BINARY_START: &[u8] = b"age-encryption.org/";
const ARMOR_START: &[u8] = b"-----BEGIN AGE ENCRYPTED FILE-----";

pub fn is_armored(file: &[u8]) -> bool {
    file.trim_ascii_start().starts_with(ARMOR_START)
}

pub fn has_signature(head: &[u8]) -> bool {
    head.starts_with(BINARY_START) || is_armored(head)
}
