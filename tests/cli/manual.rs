//! The terminal examples of the manual print what it shows.

use crate::sandbox::Sandbox;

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
