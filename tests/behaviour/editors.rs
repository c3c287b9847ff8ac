//! The editor matrix: each real program saves a key, top-level views and a nested view.

use crate::site::{APP, Site, Store};

on_both_stores!(
    vim_copying_its_backup,
    vim_renaming_to_its_backup,
    vim_choosing_its_backup,
    neovim,
    nano,
    emacs,
    editing_in_place,
    copying_over,
    renaming_over,
    an_editor_that_saves_broken_yaml_shows_an_error,
);

const TARGETS: [&str; 4] = ["app/db/host", "app.yaml", "app.json", "app/db.toml"];

/// Before a second write, a vi compares the file with what it wrote.
const SAVE_TWICE: &str = "-c %s/$OLD/$NEW/ -c write -c checktime -c write";

/// Runs `script`, which turns `$OLD` into `$NEW` in the file `$F`, on each target. Each save must be
/// one replacement of the backing file, so the key was never missing from it.
fn saves_everywhere(store: Store, scripts: &[&str]) {
    let mut site = store.app(&[]);
    let (mut old, mut saves) = ("localhost".to_string(), 0);
    for script in scripts {
        for target in TARGETS {
            saves += 1;
            let new = format!("host{saves}");
            let said = site.sh(&format!("export HOME=$PWD F=$MNT/{target} OLD={old} NEW={new}; {script}"));
            assert_eq!(said, "", "{script} on {target}");
            assert_eq!(
                site.stored("app.yaml"),
                APP.replace("localhost", &new),
                "{script} on {target}\n{}",
                site.errors()
            );
            assert_eq!(site.changes("app.yaml"), saves, "{script} on {target}");
            assert!(site.read(target).contains(&new), "{script} on {target}");
            old = new;
        }
    }
    assert_eq!(site.errors(), "");
    site.stop();
    assert_eq!((site.files(), site.changes("app.yaml")), ("app.yaml".into(), saves));
}

/// Runs a vi in a terminal, and prints its messages other than those of a plain load and save.
fn vi(program: &str, settings: &str, commands: &str) -> String {
    format!(
        r#"TERM=xterm script -qec "{program} -u NONE -i NONE --cmd 'set nocompatible nomore {settings}' \
            {commands} -c 'redir! > messages | messages | redir END' -c qa! $F" /dev/null > screen
        grep -v -E '^$|^Messages maintainer|^".*" (\[New\] )?[0-9]+L, [0-9]+[BC]( written)?$|^"[^"]*" *$' messages || true"#
    )
}

fn vim_copying_its_backup(store: Store) {
    saves_everywhere(store, &[&vi("vim", "backupcopy=yes", SAVE_TWICE)]);
}

fn vim_renaming_to_its_backup(store: Store) {
    saves_everywhere(store, &[&vi("vim", "backupcopy=no backupskip=", SAVE_TWICE)]);
}

fn vim_choosing_its_backup(store: Store) {
    saves_everywhere(store, &[&vi("vim", "backupcopy=auto backupskip= backup undofile", SAVE_TWICE)]);
}

fn neovim(store: Store) {
    saves_everywhere(store, &[&vi("nvim", "backupskip=", SAVE_TWICE)]);
}

/// Types into nano, waiting for each prompt, and prints the screen unless `awaited` follows the save.
fn in_nano(replacement: &str, awaited: &str) -> String {
    format!(
        r#"t() {{ tmux -S $PWD/tmux$$ -f /dev/null "$@"; }}; trap 't kill-server 2> /dev/null || true' EXIT
        await() {{ for _ in {{1..1000}}; do t capture-pane -p | grep -E "$1" > /dev/null && return; sleep 0.02; done; t capture-pane -p; exit; }}
        t new-session -d -x 200 "nano --ignorercfiles --locking --backup $F; echo nano ended; exec sleep 60"
        await "$OLD"; t send-keys 'C-\' "$OLD" Enter "{replacement}" Enter; await 'this instance'
        t send-keys y; await Modified; t send-keys C-s; await '{awaited}'
        t send-keys C-x n; await 'nano ended'"#
    )
}

fn nano(store: Store) {
    saves_everywhere(store, &[&in_nano("$NEW", "Wrote [0-9]+ line")]);
}

/// Batch mode turns backups and locks off unless they are asked for.
fn in_emacs(replacement: &str) -> String {
    format!(
        r#"emacs -Q --batch --eval "(let ((noninteractive nil) (inhibit-message t) (backup-enable-predicate 'identity))
            (setq write-region-inhibit-fsync nil)
            (find-file \"$F\") (auto-save-mode 1) (search-forward \"$OLD\") (replace-match \"{replacement}\")
            (do-auto-save t t) (unless (file-locked-p \"$F\") (princ \"no lock\"))
            (condition-case failure (save-buffer) (error (princ (error-message-string failure))))
            (unless (and (file-exists-p \"$F~\") (verify-visited-file-modtime)) (princ \"no backup, or changed on disk\")))""#
    )
}

fn emacs(store: Store) {
    saves_everywhere(store, &[&in_emacs("$NEW")]);
}

fn editing_in_place(store: Store) {
    let python = r#"/usr/bin/python3 -c 'if True:
        import os, sys, tempfile
        path, old, new = sys.argv[1:]
        descriptor, temporary = tempfile.mkstemp(dir=os.path.dirname(path))
        with open(path) as source, os.fdopen(descriptor, "w") as file:
            file.write(source.read().replace(old, new)); file.flush(); os.fsync(descriptor)
        os.replace(temporary, path)' $F $OLD $NEW"#;
    saves_everywhere(store, &["sed -i s/$OLD/$NEW/ $F", "perl -i -pe s/$OLD/$NEW/ $F", python]);
}

fn copying_over(store: Store) {
    let scripts = [
        "cp new $F",
        "cp -a new $F",
        "mv new $F",
        "install -m 644 new $F",
        "rsync -I new $F",
        "tee $F < new > /dev/null",
    ];
    let scripts = scripts.map(|script| format!("sed s/$OLD/$NEW/ $F > new; {script}"));
    saves_everywhere(store, &scripts.each_ref().map(String::as_str));
}

fn renaming_over(store: Store) {
    let with_jq = r#"jq -Rr "sub(\"$OLD\"; \"$NEW\")" $F > $T && mv $T $F"#;
    let scripts =
        ["$(dirname $F)/tmp", "$F.tmp", "$(mktemp -p $(dirname $F))"].map(|name| format!("T={name}; {with_jq}"));
    saves_everywhere(store, &scripts.each_ref().map(String::as_str));
}

fn an_editor_that_saves_broken_yaml_shows_an_error(store: Store) {
    let mut site: Site = store.app(&[]);
    let run = |script: &str| {
        let output = site.try_sh(&format!("export HOME=$PWD F=$MNT/app.yaml OLD=localhost; {script}"));
        crate::support::eventually("the view is back", || site.mnt.join("app.yaml").exists());
        assert_eq!(site.read("app.yaml"), APP, "{script}");
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
    };
    for (program, settings) in
        [("vim", "backupcopy=yes backupskip="), ("vim", "backupcopy=no backupskip="), ("nvim", "")]
    {
        let said = run(&vi(program, settings, "-c '%s/$OLD/a: b/' -c write"));
        assert!(said.contains("E667") || said.contains("E512"), "{program} {settings}: {said}");
    }
    assert_eq!(run(&in_nano("a: b", "Error writing.*Invalid argument")), "");
    for script in [&in_emacs("a: b"), "sed -i 's/$/: [/' $F", "perl -i -pe 's/$/: [/' $F"] {
        let said = run(script);
        assert!(said.contains("Invalid argument"), "{script}: {said}");
    }
    site.stop();
    assert_eq!(site.changes("app.yaml"), 0);
}
