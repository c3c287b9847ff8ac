//! Files that may be an editor's or a temporary one, and real keys that look like them.

use crate::site::{APP, Store};
use crate::support::eventually;

on_both_stores!(
    editors_files_live_in_memory,
    real_keys_with_suspect_names_are_stored,
    a_private_file_that_is_meant_to_stay_is_stored_at_once_whoever_makes_it,
    a_key_renamed_to_a_backup_is_copied_and_returns,
    a_hash_made_only_to_be_renamed_over_another_goes,
);

fn editors_files_live_in_memory(store: Store) {
    let mut site = store.app(&[]);
    site.sh(
        "cd mnt; for name in .app.yaml.swp app.yaml~ app/.port.swp app/port~ 'app/#port#'; do echo $name > $name; done
        ln -s someone@host.1 app/.#port; sync . app",
    );
    assert_eq!(
        site.sh("cd mnt; cat app.yaml~ app/.port.swp; readlink app/.#port"),
        "app.yaml~\napp/.port.swp\nsomeone@host.1\n"
    );
    site.stop();
    assert_eq!((site.files(), site.changes("app.yaml")), ("app.yaml".into(), 0));
}

fn real_keys_with_suspect_names_are_stored(store: Store) {
    let mut site = store.mount(&[("app.json", "{}")], &[]);
    let keys = |site: &crate::site::Site| {
        serde_json::from_str::<serde_json::Value>(&site.stored("app.json")).unwrap().to_string()
    };
    let privately = |name: &str| format!("(umask 077; set -o noclobber; echo 1 > mnt/app/{name})");
    site.sh("echo 1 > one; cd mnt/app; echo 1 > 4913; echo 1 > sedentary; install -m 600 ../../one sedAbC123");
    assert_eq!(keys(&site), r#"{"4913":1,"sedentary":1,"sedAbC123":1}"#);
    site.sh(&format!("rm mnt/app/*; {}; echo 1 > mnt/app/tmp; cat mnt/app/Soon mnt/app/tmp", privately("Soon")));
    eventually("files that are not renamed become keys", || keys(&site) == r#"{"Soon":1,"tmp":1}"#);
    site.sh(&format!("rm mnt/app/*; {}; sync mnt/app", privately("Synced")));
    assert_eq!(keys(&site), r#"{"Synced":1}"#);
    site.sh(&privately("Last"));
    site.stop();
    assert_eq!(keys(&site), r#"{"Synced":1,"Last":1}"#);
}

fn a_private_file_that_is_meant_to_stay_is_stored_at_once_whoever_makes_it(store: Store) {
    let site = store.mount(&[("app.json", "{}")], &[]);
    site.sh("umask 077; mkdir from; for name in byName a.tmp fromTar fromGzip zipCode; do echo 1 > from/$name; done
        for program in cp install tar; do cp $(which $program) other-$program; done
        setfattr -n user.type -v string from/zipCode; tar --xattrs -C from -cf from.tar fromTar zipCode
        gzip -c from/fromGzip > mnt/app/fromGzip.gz");
    for (script, entry) in [
        ("set -o noclobber; echo 1 > mnt/app/leader", r#""leader":1"#),
        ("./other-cp from/byName mnt/app", r#""byName":1"#),
        ("./other-cp from/a.tmp mnt/app", r#""a.tmp":1"#),
        ("./other-install from/byName mnt/app/newName", r#""newName":1"#),
        ("./other-tar -C mnt/app -xf from.tar fromTar", r#""fromTar":1"#),
        ("./other-tar --xattrs -C mnt/app -xf from.tar zipCode", r#""zipCode":"1""#),
        ("gzip -d mnt/app/fromGzip.gz", r#""fromGzip":1"#),
    ] {
        site.sh(&format!("umask 077; {script}"));
        // A burst may have gone to the journal, while a held file is in no view.
        assert!(site.json("app").contains(entry), "{script}: {}", site.json("app"));
    }
    // Neither a plain name that is opened as by mkstemp, nor one that is made from a key's.
    let said = site.sh("umask 077; set -o noclobber; cd mnt/app; echo 2 > leader.new
        perl -MFcntl -e 'sysopen my $file, q(qwerty), O_RDWR | O_CREAT | O_EXCL or die'
        grep -c -e leader.new -e qwerty ../app.json || true");
    assert_eq!(said, "0\n");
}

fn a_key_renamed_to_a_backup_is_copied_and_returns(store: Store) {
    let site = store.app(&[]);
    assert_eq!(site.sh("cd mnt/app; mv port port~; cat port~"), "8080\n");
    eventually("the key returns", || site.mnt.join("app/port").exists());
    assert_eq!(site.changes("app.yaml"), 0);
}

fn a_hash_made_only_to_be_renamed_over_another_goes(store: Store) {
    let site = store.app(&[]);
    site.sh("cd mnt; jq .port=1 app.json > new.json && mv new.json app.json");
    assert_eq!([site.files(), site.stored("app.yaml")], ["app.yaml".into(), APP.replace("8080", "1")]);
}
