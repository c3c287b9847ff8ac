//! Random operation sequences through a mount agree with the model after every step.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use persistfs::format::{Codec, Keyring};
use serde_json::Value as Json;

use crate::common::*;
use crate::model::{Node, random_text};
use crate::support::mount::Mount;
use crate::support::values::from_json;

const FORMATS: [[&str; 2]; 4] = [["json", "yaml"], ["toml", "bin"], ["yaml", "json.gz"], ["cbor", "msgpack"]];
const HASHES: [&str; 2] = ["one", "two"];

struct Run {
    mount: Mount,
    mode: &'static str,
    formats: [&'static str; 2],
    rng: Rng,
    shown: [Node; 2],
    /// What a manual mount has committed.
    committed: [Node; 2],
    history: Vec<String>,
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

    fn random_spot(&mut self) -> Spot {
        let (hash, mut directory) = (self.rng.usize(..2), PathBuf::new());
        loop {
            let name = self.shown[hash].at(&directory).random_name(&mut self.rng);
            let spot = Spot { hash, directory: directory.clone(), name };
            if self.node(&spot).is_none_or(|node| node.text().is_some()) || self.rng.u8(..5) == 0 {
                return spot;
            }
            directory.push(spot.name);
        }
    }

    fn note(&mut self, step: String) {
        self.history.push(step);
    }

    fn step(&mut self) {
        let spot = self.random_spot();
        let (path, old, text) = (self.path(&spot), self.node(&spot), random_text(&mut self.rng));
        let is_directory = old.as_ref().is_some_and(|old| old.text().is_none());
        let choice = self.rng.u8(..100);
        self.note(format!("{choice} at {spot:?} with {text:?}, in {}", self.shown[spot.hash].json()));
        match (choice, &old) {
            (..30, _) if is_directory => assert_eq!(errno(write(&path, "x")), libc::EISDIR),
            (..22, _) => {
                write(&path, format!("{text}\n")).unwrap();
                self.set(&spot, Some(Node::written(&text, old.as_ref())));
            }
            (..26, _) => {
                let temporary = path.with_file_name("save.tmp");
                write(&temporary, format!("{text}\n")).and_then(|()| fs::rename(temporary, &path)).unwrap();
                self.set(&spot, Some(Node::written(&text, old.as_ref())));
            }
            (..30, Some(old)) => {
                append(&path, "more\n").unwrap();
                self.set(&spot, Some(Node::Text(old.text().unwrap() + "\nmore")));
            }
            (..38, Some(_)) => assert_eq!(errno(fs::create_dir(&path)), libc::EEXIST),
            (..38, None) => {
                fs::create_dir(&path).unwrap();
                self.set(&spot, Some(Node::empty_map()));
            }
            (..52, None) => assert_eq!(errno(fs::remove_file(&path)), libc::ENOENT),
            (..52, Some(_)) => {
                if is_directory { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }.unwrap();
                self.set(&spot, None);
            }
            (..74, Some(old)) => self.rename(&spot, old),
            (..84, _) => self.save_view(&spot),
            (..88, _) => self.sync(spot.hash),
            (..92, _) => self.change_outside(&spot),
            (..95, _) if self.mode == "manual" => {
                self.mount.sh(&format!("persistfs rollback mnt/{}", HASHES[spot.hash]));
                self.shown[spot.hash] = self.committed[spot.hash].clone();
            }
            (..97, _) if self.mode == "auto" && !is_directory => {
                // The steps that follow then go to the journal. A fast disk may never need one.
                for round in (0..300).take_while(|_| journals(&self.mount).is_empty()) {
                    write(&path, format!("round {round}\n")).unwrap();
                }
                write(&path, "last\n").unwrap();
                self.set(&spot, Some(Node::Text("last".into())));
            }
            (..97, _) => {}
            (97, _) => self.remount(false),
            _ => self.remount(true),
        }
    }

    fn rename(&mut self, from: &Spot, moved: &Node) {
        let to = self.random_spot();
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

    fn save_view(&mut self, spot: &Spot) {
        let (node, format) = (Node::random(&mut self.rng, 2), self.rng.choice(["json", "yaml"]).unwrap());
        self.note(format!("  {format} view with {}", node.json()));
        self.set(spot, Some(node));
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
    let mut rng = fastrand::Rng::with_seed(seeded().u64(..) ^ mode.len() as u64);
    for formats in FORMATS {
        let (shown, history) = ([Node::empty_map(), Node::empty_map()], Vec::new());
        let mut run =
            Run { mount: unmounted(&[]), mode, formats, rng: rng.fork(), committed: shown.clone(), shown, history };
        (0..2).for_each(|hash| fs::write(run.file(hash), encoded(formats[hash], &run.shown[hash].json())).unwrap());
        run.mount.start(&["--commit", mode]);
        for _ in 0..setting("SOAK_STEPS", 70) {
            run.step();
            run.check_mount().unwrap();
            (0..2).filter(|_| journals(&run.mount).is_empty()).for_each(|hash| run.check_file(hash));
        }
        run.remount(false);
        run.check_mount().unwrap();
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
