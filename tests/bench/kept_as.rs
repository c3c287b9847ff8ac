//! The same records kept as YAML, TOML or XML: against jaq, against their file's size, and against
//! keeping them as JSON.

use std::path::Path;

use crate::documents::{self, FLAT_KEYS, MANY_RECORDS, ONE_KEY, ONE_KEY_FOR_JQ, as_yaml};
use crate::large::{mount_read_unmount_at, write_and_sync, write_and_sync_at};
use crate::measure::{Amount, Target, in_turns, peak_memory, persistfs, row, run, store};
use crate::support::mount::Mount;

struct Sample<'a> {
    title: &'a str,
    file: &'a str,
    text: String,
    /// One key, from the top of the hash, and the filter that finds it for jaq.
    key: &'a str,
    filter: &'a str,
}

impl Sample<'_> {
    fn measure(&self) {
        let json = documents::records(MANY_RECORDS);
        let (mut ours, in_json) = (store(&[(self.file, &self.text)]), persistfs(&[("app.json", &json)], &[]));
        let (size, key) = (Amount::Bytes(self.text.len() as f64), Path::new("app").join(self.key));
        let mut by_jaq = || run(&ours.store, &["jaq", "--exit-status", self.filter, self.file]);
        let [opened, jaq] = in_turns(5, [&mut || mount_read_unmount_at(&ours.root, &key), &mut by_jaq]);
        row(&format!("{} ({size}): mount, read one key, unmount", self.title), opened, "jaq", jaq, Target::Faster(1.2));

        ours.start(&[]);
        let [commit, json] = in_turns(11, [&mut || write_and_sync_at(&ours, &key), &mut || write_and_sync(&in_json)]);
        row("One key write and fsync", commit, "kept as JSON", json, Target::Within(3.0));
        row("Peak memory after those commits", peak_memory(&ours), "the file", size, Target::Within(10.0));
    }
}

pub fn yaml() {
    let records = as_yaml(documents::records(MANY_RECORDS).as_bytes());
    let text = format!("defaults: &defaults\n  plan: free\nfirst: *defaults\n{records}");
    Sample { title: "YAML with one alias", file: "app.yaml", text, key: ONE_KEY, filter: ONE_KEY_FOR_JQ }.measure();

    let nested: String =
        records.replace("  id: ", "  <<: *defaults\n  id: ").lines().flat_map(|line| ["  ", line, "\n"]).collect();
    let text = format!("defaults: &defaults\n  plan: free\nusers:\n{nested}");
    let (key, filter) = (&format!("users/{ONE_KEY}"), &format!(".users{ONE_KEY_FOR_JQ}"));
    Sample { title: "YAML with a merge in each record", file: "app.yaml", text, key, filter }.measure();

    let flat = documents::flat(FLAT_KEYS);
    let (in_yaml, in_json) =
        (persistfs(&[("app.yaml", &as_yaml(flat.as_bytes()))], &[]), persistfs(&[("app.json", &flat)], &[]));
    let write_all = |mount: &Mount| crate::growth::fill(&mount.mnt.join("app"), "k", FLAT_KEYS);
    let [ours, json] =
        in_turns(3, [&mut || write_all(&in_yaml), &mut || write_all(&in_json)]).map(|all| all.per(FLAT_KEYS));
    row("YAML: 10,000 key writes, each", ours, "kept as JSON", json, Target::None);
}

pub fn toml() {
    let text = documents::toml_records(MANY_RECORDS);
    Sample { title: "TOML", file: "app.toml", text, key: ONE_KEY, filter: ONE_KEY_FOR_JQ }.measure();
}

pub fn xml() {
    let (text, key) = (documents::xml_records(MANY_RECORDS * 2 / 3), &format!("accounts/{ONE_KEY}"));
    let filter = r#"first(.c?[]? | select(.t? == "u3500")) | .c[] | select(.t? == "name") | .c[0]"#;
    Sample { title: "XML", file: "app.xml", text, key, filter }.measure();
}
