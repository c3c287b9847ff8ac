//! Random operation sequences through a mount agree with the model after every step. A failure
//! shrinks to the steps that it needs.

use std::fs;
use std::path::{Path, PathBuf};

use persistfs::format::{Codec, Keyring};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::Value as Json;

use crate::common::*;
use crate::model::{self, Node};
use crate::support::mount::Mount;
use crate::support::properties::{check_variant, steps};
use crate::support::values::from_json;

const FORMATS: [[&str; 2]; 4] = [["json", "yaml"], ["toml", "bin"], ["yaml", "json.gz"], ["cbor", "msgpack"]];
const HASHES: [&str; 2] = ["one", "two"];

struct Run {
    mount: Mount,
    mode: &'static str,
    formats: [&'static str; 2],
    shown: [Node; 2],
    /// What a manual mount has committed.
    committed: [Node; 2],
    history: Vec<String>,
}

/// Leads to a `Spot` whatever the hashes hold, so that a step still applies when others are left out.
#[derive(Clone, Debug)]
struct Route {
    hash: usize,
    /// Followed for as long as they name directories.
    choices: Vec<usize>,
    /// Whether to choose among the names that are taken, where there are any.
    prefers_taken: bool,
}

#[derive(Clone, Debug)]
enum Action {
    Write(String),
    SaveByRename(String),
    Append,
    MakeDirectory,
    Remove,
    Rename(Route),
    SaveView(&'static str, Node),
    Sync,
    ChangeOutside,
    /// A rollback on a manual mount, and a burst of writes on an automatic one.
    UseTheMode,
    Remount {
        by_crash: bool,
    },
}

fn route() -> impl Strategy<Value = Route> {
    (0..HASHES.len(), vec(model::choice(), 1..5), any::<bool>()).prop_map(|(hash, choices, prefers_taken)| Route {
        hash,
        choices,
        prefers_taken,
    })
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        22 => model::text().prop_map(Action::Write),
        4 => model::text().prop_map(Action::SaveByRename),
        4 => Just(Action::Append),
        10 => Just(Action::MakeDirectory),
        10 => Just(Action::Remove),
        22 => route().prop_map(Action::Rename),
        12 => (select(&["json", "yaml"][..]), model::node(2)).prop_map(|(format, node)| Action::SaveView(format, node)),
        4 => Just(Action::Sync),
        4 => Just(Action::ChangeOutside),
        5 => Just(Action::UseTheMode),
        3 => prop::bool::weighted(0.67).prop_map(|by_crash| Action::Remount { by_crash }),
    ]
}

/// A name, taken or free, in a directory of a hash.
#[derive(Debug)]
struct Spot {
    hash: usize,
    directory: PathBuf,
    name: String,
}

fn encoded(format: &str, value: &Json) -> Vec<u8> {
    Codec::parse(format).unwrap().encode(&from_json(value), &Keyring::default()).unwrap()
}

impl Run {
    fn top(&self, hash: usize) -> PathBuf {
        self.mount.mnt.join(HASHES[hash])
    }

    fn file(&self, hash: usize) -> PathBuf {
        self.mount.store.join(format!("{}.{}", HASHES[hash], self.formats[hash]))
    }

    fn path(&self, spot: &Spot) -> PathBuf {
        self.top(spot.hash).join(&spot.directory).join(&spot.name)
    }

    fn node(&mut self, spot: &Spot) -> Option<Node> {
        self.shown[spot.hash].at(&spot.directory).children().get(&spot.name).cloned()
    }

    fn set(&mut self, spot: &Spot, node: Option<Node>) {
        let children = self.shown[spot.hash].at(&spot.directory).children();
        match node {
            Some(node) => children.insert(spot.name.clone(), node),
            None => children.remove(&spot.name),
        };
    }

    fn follow(&mut self, route: &Route) -> Spot {
        let mut spot = Spot { hash: route.hash, directory: PathBuf::new(), name: String::new() };
        for choice in &route.choices {
            spot.directory.extend(Some(&spot.name).filter(|name| !name.is_empty()));
            let directory = self.shown[route.hash].at(&spot.directory);
            let taken = directory.children().keys().cycle().nth(*choice).filter(|_| route.prefers_taken).cloned();
            spot.name = taken.unwrap_or_else(|| directory.name(*choice));
            if self.node(&spot).is_none_or(|node| node.text().is_some()) {
                break;
            }
        }
        spot
    }

    fn note(&mut self, step: String) {
        self.history.push(step);
    }

    fn step(&mut self, route: &Route, action: &Action) {
        let spot = self.follow(route);
        let (path, old) = (self.path(&spot), self.node(&spot));
        let is_directory = old.as_ref().is_some_and(|old| old.text().is_none());
        self.note(format!("{action:?} at {spot:?}, in {}", self.shown[spot.hash].json()));
        match (action, &old) {
            (Action::Write(_) | Action::SaveByRename(_) | Action::Append, _) if is_directory => {
                assert_eq!(errno(write(&path, "x")), libc::EISDIR);
            }
            (Action::Write(text), _) => {
                write(&path, format!("{text}\n")).unwrap();
                self.set(&spot, Some(Node::written(text, old.as_ref())));
            }
            (Action::SaveByRename(text), _) => {
                let temporary = path.with_file_name("save.tmp");
                write(&temporary, format!("{text}\n")).and_then(|()| fs::rename(temporary, &path)).unwrap();
                self.set(&spot, Some(Node::written(text, old.as_ref())));
            }
            (Action::Append, Some(old)) => {
                append(&path, "more\n").unwrap();
                self.set(&spot, Some(Node::Text(old.text().unwrap() + "\nmore")));
            }
            (Action::Append, None) => assert_eq!(errno(append(&path, "more\n")), libc::ENOENT),
            (Action::MakeDirectory, Some(_)) => assert_eq!(errno(fs::create_dir(&path)), libc::EEXIST),
            (Action::MakeDirectory, None) => {
                fs::create_dir(&path).unwrap();
                self.set(&spot, Some(Node::empty_map()));
            }
            (Action::Remove | Action::Rename(_), None) => assert_eq!(errno(fs::remove_file(&path)), libc::ENOENT),
            (Action::Remove, Some(_)) => {
                if is_directory { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }.unwrap();
                self.set(&spot, None);
            }
            (Action::Rename(to), Some(old)) => self.rename(&spot, to, old),
            (Action::SaveView(format, node), _) => self.save_view(&spot, format, node),
            (Action::Sync, _) => self.sync(spot.hash),
            (Action::ChangeOutside, _) => self.change_outside(&spot),
            (Action::UseTheMode, _) if self.mode == "manual" => {
                self.mount.sh(&format!("persistfs rollback mnt/{}", HASHES[spot.hash]));
                self.shown[spot.hash] = self.committed[spot.hash].clone();
            }
            (Action::UseTheMode, _) if self.mode == "auto" && !is_directory => {
                // The steps that follow then go to the journal. A fast disk may never need one.
                for round in (0..300).take_while(|_| journals(&self.mount).is_empty()) {
                    write(&path, format!("round {round}\n")).unwrap();
                }
                write(&path, "last\n").unwrap();
                self.set(&spot, Some(Node::Text("last".into())));
            }
            (Action::UseTheMode, _) => {}
            (Action::Remount { by_crash }, _) => self.remount(*by_crash),
        }
    }

    fn rename(&mut self, from: &Spot, to: &Route, moved: &Node) {
        let to = self.follow(to);
        let (source, target, replaced) = (self.path(from), self.path(&to), self.node(&to));
        self.note(format!("  to {to:?}"));
        let outcome = fs::rename(&source, &target);
        let arrived = match (moved.text(), replaced) {
            _ if source == target => return outcome.unwrap(),
            _ if target.starts_with(&source) => return assert_eq!(errno(outcome), libc::EINVAL),
            _ if source.starts_with(&target) => return assert_eq!(errno(outcome), libc::ENOTEMPTY),
            (_, None) => moved.clone(),
            (Some(_), Some(Node::Directory { .. })) => return assert_eq!(errno(outcome), libc::EISDIR),
            (Some(text), Some(old)) => Node::written(&text, Some(&old)),
            (None, Some(Node::Directory { children, .. })) if children.is_empty() => moved.clone(),
            (None, Some(Node::Directory { .. })) => return assert_eq!(errno(outcome), libc::ENOTEMPTY),
            (None, Some(_)) => return assert_eq!(errno(outcome), libc::ENOTDIR),
        };
        outcome.unwrap();
        self.set(&to, Some(arrived));
        if from.hash != to.hash {
            self.committed[to.hash] = self.shown[to.hash].clone();
        }
        self.set(from, None);
    }

    fn save_view(&mut self, spot: &Spot, format: &str, node: &Node) {
        self.set(spot, Some(node.clone()));
        let top = self.top(spot.hash);
        let view = top.join(&spot.directory).components().collect::<PathBuf>().display().to_string() + "." + format;
        write(view, encoded(format, &self.shown[spot.hash].at(&spot.directory).json())).unwrap();
        // Whether a save replaces a list, and so renumbers it, is the mount's choice.
        self.shown[spot.hash].renumber(Some(&top));
    }

    fn sync(&mut self, hash: usize) {
        sync(self.top(hash)).unwrap();
        self.committed[hash] = self.shown[hash].clone();
        self.check_file(hash);
    }

    fn change_outside(&mut self, spot: &Spot) {
        self.sync(spot.hash);
        let unique = Node::Text(format!("outside {}", self.history.len()));
        self.set(spot, Some(unique));
        self.shown[spot.hash].renumber(None);
        self.committed[spot.hash] = self.shown[spot.hash].clone();
        rename_over(&self.file(spot.hash), encoded(self.formats[spot.hash], &self.shown[spot.hash].json()));
        let started = std::time::Instant::now();
        crate::support::eventually("the outside change shows", || {
            self.check_mount().inspect_err(|stale| assert!(started.elapsed().as_secs() < 20, "{stale}")).is_ok()
        });
    }

    fn remount(&mut self, by_crash: bool) {
        if by_crash {
            crash_and_remount(&mut self.mount, &["--commit", self.mode]);
        } else {
            self.mount.stop();
            self.mount.start(&["--commit", self.mode]);
        }
        if self.mode == "manual" {
            self.shown = self.committed.clone();
        }
        for hash in 0..2 {
            // A replayed journal keeps the numbers that its writer saw.
            let replayed = (by_crash && self.mode == "auto").then(|| self.top(hash));
            self.shown[hash].renumber(replayed.as_deref());
            self.committed[hash] = self.shown[hash].clone();
            self.check_file(hash);
        }
    }

    fn check_file(&self, hash: usize) {
        let expected = if self.mode == "manual" { &self.committed[hash] } else { &self.shown[hash] }.json();
        if matches!(self.formats[hash], "json" | "yaml") {
            return assert_eq!(parsed(self.file(hash)), expected);
        }
        let (codec, bytes) = (Codec::parse(self.formats[hash]).unwrap(), fs::read(self.file(hash)).unwrap());
        assert_eq!(*codec.open(bytes.into(), &Keyring::default()).unwrap().value(), from_json(&expected));
    }

    fn check_mount(&self) -> Result<(), String> {
        let check_view = |view: &Path, node: &Node| match (view.metadata().unwrap().len(), parsed(view)) {
            (size, found) if found == node.json() && size == fs::read(view).unwrap().len() as u64 => Ok(()),
            found => Err(format!("{}: {found:?}, not {}", view.display(), node.json())),
        };
        self.shown.iter().enumerate().try_for_each(|(hash, node)| {
            node.check(&self.top(hash))?;
            ["json", "yaml"].iter().try_for_each(|format| check_view(&self.top(hash).with_extension(format), node))
        })
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let last = self.history[self.history.len().saturating_sub(8)..].join("\n");
            eprintln!("{:?}, step {}:\n{last}\n{}", self.formats, self.history.len(), self.mount.daemon_log());
        }
    }
}

fn agree(mode: &'static str) {
    for formats in FORMATS {
        let sequences = steps((route(), action()), setting("SOAK_STEPS", 70) as usize);
        check_variant(&format!("{mode} {formats:?}"), 1, sequences, |steps| {
            let (shown, history) = ([Node::empty_map(), Node::empty_map()], Vec::new());
            let mut run = Run { mount: unmounted(&[]), mode, formats, committed: shown.clone(), shown, history };
            (0..2).for_each(|hash| fs::write(run.file(hash), encoded(formats[hash], &run.shown[hash].json())).unwrap());
            run.mount.start(&["--commit", mode]);
            for (route, action) in &steps {
                run.step(route, action);
                run.check_mount().unwrap();
                (0..2).filter(|_| journals(&run.mount).is_empty()).for_each(|hash| run.check_file(hash));
            }
            run.remount(false);
            run.check_mount().unwrap();
        });
    }
}

#[test]
fn auto_commits_agree_with_the_model() {
    agree("auto");
}

#[test]
fn close_commits_agree_with_the_model() {
    agree("close");
}

#[test]
fn manual_commits_agree_with_the_model() {
    agree("manual");
}
