//! The terminal examples of the manual print what it shows.

use std::path::{Path, PathBuf};

use crate::sandbox::{PROJECT, Sandbox};

/// Runs a page's `console` blocks in one shell. `$ ` starts a command and `> ` continues it.
#[track_caller]
fn check_examples(page: &str) {
    let blocks = page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let (mut script, mut shown, mut count) = (String::new(), String::new(), 0);
    for line in blocks.flat_map(str::lines) {
        if let Some(command) = line.strip_prefix("$ ") {
            // Marks tie each output to its command.
            count += 1;
            script += &format!("echo '[command {count}]'\n{command}\n");
            shown += &format!("[command {count}]\n");
        } else if let Some(more) = line.strip_prefix("> ") {
            script += &format!("{more}\n");
        } else {
            shown += &format!("{line}\n");
        }
    }
    assert!(count > 0, "the page has no examples");
    let sandbox = Sandbox::new(&[]);
    sandbox.sh(r#"rmdir store mnt; mkdir docs; cp -r "$PROJECT/docs/sample" docs"#);
    let printed = sandbox.sh(&script);
    assert!(printed == shown, "the page shows:\n{shown}\nbut its commands print:\n{printed}");
}

#[test]
fn the_readme() {
    check_examples(include_str!("../../README.md"));
}

#[test]
fn the_recipes() {
    check_examples(include_str!("../../docs/recipes.md"));
}

#[test]
fn the_commands() {
    check_examples(include_str!("../../docs/commands.md"));
}

#[test]
fn the_page_on_schemas() {
    check_examples(include_str!("../../docs/schemas.md"));
}

#[test]
fn the_pages_on_formats() {
    check_examples(include_str!("../../docs/formats.md"));
    check_examples(include_str!("../../docs/formats/config-files.md"));
}

#[test]
fn the_page_on_saves() {
    check_examples(include_str!("../../docs/saves.md"));
}

#[test]
fn the_page_on_watching() {
    check_examples(include_str!("../../docs/watching.md"));
}

#[test]
fn the_tutorial() {
    check_examples(include_str!("../../docs/tutorial.md"));
}

#[test]
fn the_remedies() {
    check_examples(include_str!("../../docs/troubleshooting.md"));
}

#[test]
fn every_page_is_listed_and_every_link_leads_somewhere() {
    let project = Path::new(PROJECT);
    let list = |folder: PathBuf| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files =
        list(project.join("docs")).flat_map(|path| if path.is_dir() { list(path).collect() } else { vec![path] });
    let mut pages: Vec<PathBuf> = files.filter(|file| file.extension().is_some_and(|own| own == "md")).collect();
    for page in &pages {
        let link = format!("]({})", page.strip_prefix(project).unwrap().display());
        assert!(include_str!("../../README.md").contains(&link), "the README has no {link}");
    }
    pages.push(project.join("README.md"));
    for page in pages {
        let text = std::fs::read_to_string(&page).unwrap();
        let prose: String = text.split('`').step_by(2).collect();
        let links = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists() && (anchor.is_empty() || has_heading(&target, anchor)), "{page:?}: {link}");
        }
    }
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let as_anchor = |heading: &str| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
    };
    std::fs::read_to_string(page).unwrap().lines().any(|line| line.starts_with('#') && as_anchor(line) == anchor)
}

#[test]
fn the_page_on_history() {
    check_examples(include_str!("../../docs/history.md"));
}
