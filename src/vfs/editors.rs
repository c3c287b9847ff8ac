//! How editors and tools name the files that they make around a save.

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
