//! `cargo install`, the Debian package and the demo. Installing from a git URL and building the
//! crate's archive compile everything anew, so `scripts/package` checks those.

use crate::sandbox::{APP, Sandbox, assert_has};

#[test]
fn cargo_installs_a_command_that_works_without_the_checkout() {
    let sandbox = Sandbox::new(&APP);
    let target = env!("CARGO_TARGET_TMPDIR").strip_suffix("/tmp").unwrap();
    let profile = if cfg!(debug_assertions) { "--debug" } else { "" };
    // With both folders shadowed, the binary that other tests run stays, and root owns nothing new in them.
    let install = format!(
        r#"shadow '{target}'; shadow "${{CARGO_HOME:-$HOME/.cargo}}"; cd "$PROJECT"
        cargo install --locked --offline {profile} --path . --root $ROOT/cargo --target-dir '{target}'"#
    );
    sandbox.says(&install, 0, &["ROOT/cargo/bin/persistfs"]);
    let script = r#"ls cargo/bin; mount -t tmpfs empty "$PROJECT"; PATH=$ROOT/cargo/bin:$PATH
        persistfs mount store mnt; readlink /proc/$(daemon_pid)/exe; echo 2 > mnt/app/port; cat store/app.json"#;
    assert_eq!(sandbox.sh(script), "persistfs\nROOT/cargo/bin/persistfs\n{\"port\": 2}\n");
}

#[test]
fn the_package_installs_mounts_and_is_removed() {
    let sandbox = Sandbox::new(&APP);
    let install = r#"shadow /usr; shadow /var; shadow /etc
        deb=$(CARGO_TARGET_DIR=$ROOT PERSISTFS_BINARY=$ROOT/.bin/persistfs "$PROJECT/scripts/package")
        dpkg --no-triggers --path-include='*' -i $deb > /dev/null; dpkg -L persistfs; dpkg -s persistfs"#;
    let expected = [
        "/usr/share/man/man1/persistfs.1.gz\n",
        "/usr/share/bash-completion/completions/persistfs\n",
        "/usr/share/zsh/vendor-completions/_persistfs\n",
        "/usr/share/fish/vendor_completions.d/persistfs.fish\n",
        "/usr/share/doc/persistfs/docs/install.md\n",
        "Depends: fuse3, libc6",
        concat!("Version: ", env!("CARGO_PKG_VERSION"), "\n"),
    ];
    assert_has(&sandbox.sh(install), &expected);

    let mount = "mount -t fuse.persistfs store mnt; readlink /proc/$(daemon_pid)/exe; cat mnt/app/port; umount mnt";
    assert_eq!(sandbox.sh(mount), "/usr/bin/persistfs\n1\n");

    // It also remarks on the machine's other units.
    let remarks = sandbox.sh("systemd-analyze verify --man=no persistfs@app.service 2>&1");
    assert!(!remarks.contains("persistfs"), "{remarks}");
    // systemd passes each ${NAME} as one word, even when it is empty.
    let start = r#"start=$(sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/persistfs@.service | sed 's/${[A-Z]*}/"&"/g')
        for OPTIONS in '' ro,commit=close; do eval "$start"; findmnt -no VFS-OPTIONS mnt | cut -c-2; umount mnt; done"#;
    assert_eq!(sandbox.sh(start), "rw\nro\n");

    sandbox.says("dpkg --no-triggers -r persistfs; ls /usr/sbin/mount.fuse.persistfs", 2, &["No such file"]);
}

#[test]
fn the_package_names_its_builder_as_maintainer() {
    // The binary does not matter here, and a small one is packed in no time.
    let script = r#"mkdir clone; cp -r "$PROJECT"/{scripts,packaging,docs,README.md,LICENSE} clone; git init -q clone
        unset DEBFULLNAME DEBEMAIL EMAIL GIT_AUTHOR_{NAME,EMAIL}; export GIT_CONFIG_{GLOBAL,SYSTEM}=/dev/null
        echo 'int puts(const char *); int main() { puts("persistfs 1"); }' | cc -xc -o small -
        maintainer() { dpkg-deb -f $(env "$@" CARGO_TARGET_DIR=$ROOT PERSISTFS_BINARY=$ROOT/small clone/scripts/package) Maintainer; }
        [ "$(maintainer 2> said)" = "root <root@$(uname -n)>" ]; grep -c DEBEMAIL said
        git -C clone config user.name 'R&D / Builds'; git -C clone config user.email git@example.org; maintainer
        maintainer DEBEMAIL='Packaging Team <deb@example.org>'"#;
    assert_eq!(Sandbox::new(&[]).sh(script), "1\nR&D / Builds <git@example.org>\nPackaging Team <deb@example.org>\n");
}

#[test]
fn the_demo_runs_twice_for_an_ordinary_user_and_what_it_suggests_works() {
    let sandbox = Sandbox::new(&[]);
    let demo = "as_nobody env TMPDIR=$ROOT/tmp PERSISTFS_BINARY=$ROOT/.bin/persistfs";
    sandbox.sh(r#"mkdir -m 1777 tmp; mkdir clone; cp -r "$PROJECT"/{scripts,docs} clone; chmod -R a+rX clone"#);
    let again = format!(
        "{demo} clone/scripts/demo > first; as_nobody sh -c 'cd tmp/*/mnt; echo changed > app/db/host'
        {demo} clone/scripts/demo > second; cmp first second"
    );
    sandbox.sh(&again);
    let tried = sandbox.says(&format!("{demo} bash -ec \"$(grep '^  ' second)\""), 0, &["unmounted and removed"]);
    assert_has(&tried, &["\ndb1.example.com\n", "port: 9090  # behind the proxy", "orders.log  me      0 B"]);
    assert_eq!(sandbox.sh("ls -A tmp; findmnt -t fuse.persistfs || true"), "");
}
