//! `mount -t fuse.persistfs`, fstab and mount options.

use crate::sandbox::{APP, Sandbox, assert_has};

/// What the package installs.
const ADD_HELPER: &str = "shadow /usr/sbin; ln -sf $ROOT/.bin/persistfs /usr/sbin/mount.fuse.persistfs";
/// What `cargo install` leaves: fuse3's own helper then looks for the command.
const ADD_COMMAND: &str = "shadow /usr/sbin; rm -f /usr/sbin/mount.fuse.persistfs
    mount --bind .bin /usr/local/bin; mount --bind .bin/persistfs /usr/local/bin/persistfs";
const MODES: &str = "persistfs status --json mnt | jq -c '[.commit, .read_only]'";

fn with_helper() -> Sandbox {
    let sandbox = Sandbox::new(&APP);
    sandbox.sh(ADD_HELPER);
    sandbox
}

#[test]
fn mount_finds_it_by_type_with_or_without_our_helper() {
    for installation in [ADD_HELPER, ADD_COMMAND] {
        let sandbox = Sandbox::new(&APP);
        let script = format!(
            "{installation}; mount -t fuse.persistfs store mnt -o ro,commit=close
            cat mnt/app/port; {MODES}; findmnt -no SOURCE,FSTYPE,VFS-OPTIONS mnt"
        );
        assert_eq!(sandbox.sh(&script), "1\n[\"close\",true]\nROOT/store fuse.persistfs ro,nosuid,nodev,noatime\n");
        sandbox.says("echo 2 > mnt/app/port", 1, &["Read-only file system"]);
        sandbox.says("umount mnt; is_mounted", 1, &[]);
    }
}

#[test]
fn an_fstab_line_mounts_once() {
    let script = format!(
        "echo $STORE $MNT fuse.persistfs defaults,nofail,_netdev,x-systemd.after=a,allow_other,commit=manual 0 0 > fstab
        mount -T fstab --fake -a; is_mounted || echo faked
        mount -T fstab -a; mount -T fstab -a; findmnt -no SOURCE mnt; as_nobody cat mnt/app/port; {MODES}
        umount mnt; mount -T fstab -n -o ro $MNT; {MODES}"
    );
    assert_eq!(with_helper().sh(&script), "faked\nROOT/store\n1\n[\"manual\",false]\n[\"manual\",true]\n");
}

#[test]
fn an_fstab_line_with_user_lets_an_ordinary_user_mount() {
    let script =
        "shadow /etc; echo $STORE $MNT fuse.persistfs user,noauto 0 0 > /etc/fstab; chown -R 65534:65534 store mnt
        as_nobody sh -ec 'mount $MNT; echo 2 > mnt/app/port; persistfs unmount mnt'; cat store/app.json";
    assert_eq!(with_helper().sh(script), "{\"port\": 2}\n");
}

#[test]
fn options_take_effect() {
    let script = r#"printf 'x\n' | tee store/{a.one,b.two} > store/c.txt; install /dev/null store/program
        mount -t fuse.persistfs store mnt -o 'format=toml,mode=0600,exact,noexec,poll,lock_timeout=0,log="*.{one,two}",log=c.*'
        mkdir mnt/new; stat -c %a store/new.toml; cat mnt/app/port mnt/{a.one,b.two,c.txt}.in/me
        [ -x store/program ] && [ ! -x mnt/program ] && echo noexec"#;
    let sandbox = with_helper();
    assert_eq!(sandbox.sh(script), "600\n1x\nx\nx\nnoexec\n");
    sandbox.says("flock store/app.json.lock sh -c 'printf 2 | cat > mnt/app/port'", 1, &["temporarily unavailable"]);
}

#[test]
fn every_flag_is_an_option_and_is_in_the_manual() {
    let (sandbox, manual) = (with_helper(), include_str!("../../docs/install.md"));
    let flags = crate::help::flags(&sandbox, "mount");
    assert!(flags.len() > 15, "{flags:?}");
    for flag in flags.iter().filter(|flag| !["help", "options"].contains(&flag.as_str())) {
        let value = match flag.as_str() {
            "read-only" | "foreground" | "exact" | "allow-other" | "poll" | "noexec" => "",
            "commit" => "=close",
            "format" => "=yaml",
            "mkdir" => "=folder",
            "schema" => "=app=rules.json",
            "as" => "=a=ini",
            "encoding" => "=gbk",
            "nats-replicas" => "=3",
            "nats-max-bytes" => "=1G",
            "lock-timeout" | "etcd-timeout" | "nats-timeout" | "nats-max-age" => "=1s",
            _ => "=600",
        };
        let option = flag.replace('-', "_");
        let needed = if flag.starts_with("nats-") { "logs=600," } else { "" };
        sandbox.sh(&format!("mount --fake -t fuse.persistfs store mnt -o {needed}{flag}{value},{option}{value}"));
        assert_has(manual, &[&format!("`--{flag}")]);
    }
}

#[test]
fn standard_options_are_accepted_and_others_refused() {
    let sandbox = with_helper();
    let standard = "defaults,noauto,nouser,nodev,nosuid,noatime,relatime,nodiratime,lazytime,async,default_permissions";
    let script = format!("persistfs mount store mnt -o {standard},ro,rw -osync --options=x-own; {MODES}; umount mnt");
    assert_eq!(sandbox.sh(&script), "[\"close\",false]\n");
    sandbox.says("mount -t fuse.persistfs store mnt -o colour=red", 2, &["'colour' is not a mount option"]);
    assert_eq!(sandbox.sh("mount -s -t fuse.persistfs store mnt -o colour=red; cat mnt/app/port"), "1\n");
    sandbox.says("mount -o remount,ro mnt", 2, &["unmount, then mount again"]);
}
