//! How editors and tools name the files that they make around a save.

pub use crate::key_names::owner_of_scratch;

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

/// Programs that make real files privately too, and that replace a file by unlinking it first.
pub fn is_copier(program: &str) -> bool {
    ["cp", "install", "mv", "tar"].contains(&program)
}
