//! A program that fails in a loop pushes nobody's refused saves or errors out.

use std::path::Path;

use persistfs::error::Error;
use persistfs::hash::Reports;

fn copies(store: &Path) -> Vec<String> {
    let files = std::fs::read_dir(store.join(".persistfs/rejected")).unwrap();
    files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect()
}

fn refuse(reports: &Reports, name: &str, cause: &str, text: &str) {
    reports.refuse(&Error::invalid(cause).in_file(name), 0, Some((name.as_ref(), text.as_bytes())), false);
}

#[test]
fn a_repeated_refusal_takes_no_more_room() {
    let store = tempfile::tempdir().unwrap();
    let reports = Reports::new(Some(store.path()));
    refuse(&reports, "app.json", "a person's slip", "precious");
    (0..300).for_each(|_| refuse(&reports, "e.log.json", "bad record", "oops"));
    assert_eq!((reports.visible_to(0).len(), copies(store.path()).len()), (6, 2));

    (0..300).for_each(|number| refuse(&reports, "e.log.json", &format!("bad record {number}"), &number.to_string()));
    let (errors, copies) = (reports.visible_to(0), copies(store.path()));
    assert_eq!((errors.len(), copies.len()), (200, 100));
    assert!(errors[0].message.contains("a person's slip") && errors[199].message.contains("bad record 299"));
    assert!(copies.contains(&"precious".into()) && copies.contains(&"299".into()));
}

#[test]
fn replaced_versions_have_their_own_room_and_no_report() {
    let store = tempfile::tempdir().unwrap();
    let reports = Reports::new(Some(store.path()));
    (0..100).for_each(|number| refuse(&reports, &format!("{number}.json"), "bad", "refused"));
    (0..150).for_each(|number| reports.keep_replaced(format!("{number}.json").as_ref(), b"replaced", 0));
    let count = |text: &str| copies(store.path()).iter().filter(|copy| *copy == text).count();
    assert_eq!((count("refused"), count("replaced"), reports.visible_to(0).len()), (100, 100, 100));
}
