//! The commands that need no mount, against the tools that people use in their place.

use crate::documents::{self, MANY_RECORDS, ONE_KEY, ONE_KEY_FOR_JQ};
use crate::measure::{Target, in_turns, row, run, store};
use crate::support::mount::BINARY;

pub fn get_and_set() {
    let files = store(&[("large.json", &documents::records(MANY_RECORDS)), ("small.json", &documents::flat(40))]);
    let folder = &files.store;
    let mut by_get = || run(folder, &[BINARY, "get", "large.json", ONE_KEY]);
    let [ours, jaq] = in_turns(11, [&mut by_get, &mut || run(folder, &["jaq", ONE_KEY_FOR_JQ, "large.json"])]);
    row("`get` of one key of 12 MB", ours, "jaq", jaq, Target::Faster(8.0));

    // Both run in a shell, and write a value that the file does not hold yet.
    let change = |script: &str| run(folder, &["sh", "-c", script, BINARY, &format!("value-{}", fastrand::u32(..))]);
    let mut by_set = || change(r#""$0" set small.json "k7=$1""#);
    let mut by_jq = || change(r#"jq --arg new "$1" '.k7 = $new' small.json > next && mv next small.json"#);
    let [ours, jq] = in_turns(31, [&mut by_set, &mut by_jq]);
    row("`set` in a small file, locked and synced", ours, "jq with `mv`, neither", jq, Target::Faster(1.0));
}
