//! Files that may be an editor's or a temporary one, and real keys that look like them.

use crate::site::{APP, Store};
use crate::support::eventually;

on_both_stores!(
    editors_files_live_in_memory,
    real_keys_with_suspect_names_are_stored,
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
    site.sh(&format!("rm mnt/app/*; {}; echo 1 > mnt/app/tmp; cat mnt/app/soon mnt/app/tmp", privately("soon")));
    eventually("files that are not renamed become keys", || keys(&site) == r#"{"soon":1,"tmp":1}"#);
    site.sh(&format!("rm mnt/app/*; {}; sync mnt/app", privately("synced")));
    assert_eq!(keys(&site), r#"{"synced":1}"#);
    site.sh(&privately("last"));
    site.stop();
    assert_eq!(keys(&site), r#"{"synced":1,"last":1}"#);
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
