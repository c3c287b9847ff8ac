//! Help, the version, the manual page and wrong arguments.

use crate::sandbox::{Sandbox, assert_has};

const COMMANDS: &[&str] = &[
    "mount", "unmount", "status", "rollback", "history", "undo", "consume", "get", "set", "del", "unpack", "pack",
    "convert", "generate",
];

/// The long flags that a command's help lists, without their dashes.
pub fn flags(sandbox: &Sandbox, command: &str) -> Vec<String> {
    let listed = sandbox.sh(&format!("persistfs {command} --help | grep -oP '^  (-., |    )--\\K[a-z-]+'"));
    listed.lines().map(str::to_owned).collect()
}

#[test]
fn every_command_has_help_with_an_example() {
    let sandbox = Sandbox::new(&[]);
    let top = sandbox.sh("persistfs --help");
    assert_has(&top, COMMANDS);
    assert_has(&top, &["Examples:", "Exit codes:"]);
    for command in COMMANDS {
        let help = sandbox.sh(&format!("persistfs {command} --help"));
        assert_has(help.split_once("Example").expect(command).1, &[&format!("  persistfs {command} ")]);
    }
    assert_eq!(sandbox.sh("persistfs --version"), concat!("persistfs ", env!("CARGO_PKG_VERSION"), "\n"));
}

#[test]
fn the_manual_page_and_the_completions_have_every_flag() {
    let sandbox = Sandbox::new(&[]);
    let page = sandbox.sh("persistfs generate man | groff -man -ww -Tascii -P-cbou -rLL=2000n");
    let [zsh, fish] = ["zsh", "fish"].map(|shell| sandbox.sh(&format!("persistfs generate {shell}")));
    for flag in COMMANDS.iter().flat_map(|command| flags(&sandbox, command)) {
        assert_has(&page, &[&format!("--{flag}")]);
        assert_has(&zsh, &[&format!("--{flag}")]);
        assert_has(&fish, &[&format!("-l {flag} ")]);
    }
    let complete = "source <(persistfs generate bash); COMP_WORDS=(persistfs mount --commit m); COMP_CWORD=3
        _persistfs persistfs m --commit; echo ${COMPREPLY[*]}";
    assert_eq!(sandbox.sh(complete), "manual\n");
}

#[test]
fn wrong_arguments_exit_2_and_make_nothing() {
    let sandbox = Sandbox::new(&[]);
    for (arguments, words) in [
        ("", "Usage:"),
        ("mont", "'mount'"),
        ("mount new", "<MNT>"),
        ("mount new mnt -o", "a value is required"),
        ("mount new mnt --commit never", "auto, close, manual"),
        ("mount new mnt --mode 999", "such as 0640"),
        ("mount new mnt --lock-timeout soon", "such as 0, 500ms or 10s"),
        ("mount new mnt --format doc", "yaml"),
        ("mount new mnt --log '['", "unclosed"),
        ("mount new mnt -o ro,uid=5", "'uid' is not a mount option; `persistfs mount --help`"),
        ("mount new mnt -o commit=never", "auto, close, manual"),
        ("mount new mnt -o remount,ro", "unmount, then mount again"),
    ] {
        assert_eq!(sandbox.says(&format!("persistfs {arguments}"), 2, &[words]), "");
    }
    assert_eq!(sandbox.sh("ls"), "mnt\nstore\n");
}
